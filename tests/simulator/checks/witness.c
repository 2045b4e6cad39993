#include "tests/simulator/checks/witness.h"

#include "common/base/error.h"
#include "tests/simulator/checks/spin.h"
#include "tests/simulator/checks/trouble.h"
#include "tests/simulator/world/trace.h"

static GSList *witnesses;

static uint64_t last_move; /* when a call that moves a directory last ended */

static struct demand demand; /* its check is NULL while there is none */
static uint64_t demanded_since;

struct witness *witness_new(bool writebehind)
{
    struct witness *witness = g_new(struct witness, 1);
    *witness = (struct witness){
        .node = node_current(), .start = node_current()->starts, .writebehind = writebehind};
    witnesses = g_slist_prepend(witnesses, witness);
    return witness;
}

bool witness_is_alive(const struct witness *witness)
{
    return witness->node->running && witness->node->starts == witness->start;
}

void call_begin(struct call *call, struct witness *witness, const char *format, ...)
{
    *call = (struct call){.witness = witness, .began = now(), .link.data = call};
    call->exposed_since = call->began;
    va_list arguments;
    va_start(arguments, format);
    g_vsnprintf(call->what, sizeof call->what, format, arguments);
    va_end(arguments);
    g_queue_push_tail_link(&witness->calls, &call->link);
}

bool call_is_in_doubt(int code)
{
    return code < 0 && code != -ENOENT && code != -EEXIST && code != -ENOTEMPTY &&
           code != -EAGAIN && code != -EPERM && code != -EINVAL;
}

/* Paths are walked before the rename, as in the kernel, so EINVAL is right here:
 *   1. A call that moves a to b/c finds the directory b.
 *   2. Another moves b into a.
 *   3. The first would now move a into itself.
 * After a fault, step 2 may be a late request of a call that has ended. */
static bool may_have_crossed_a_move(const struct call *call)
{
    for (GSList *link = witnesses; link; link = link->next) {
        const struct witness *witness = link->data;
        for (GList *at = witness->calls.head; at && witness_is_alive(witness); at = at->next)
            if (((const struct call *)at->data)->moves_directory)
                return true;
    }
    return last_move >= call->began || trouble_since(TROUBLE_ANY, call->began);
}

static bool has_cause(const struct call *call, int code)
{
    if (code == -EAGAIN)
        return call->in_haste;
    if (code == -EPERM)
        return call->under_flags && !call->stores;
    if (code == -EINVAL)
        return call->moves_directory && may_have_crossed_a_move(call);
    if (!call_is_in_doubt(code))
        return !call->on_descriptor;
    uint64_t since = call->exposed_since;
    /* What a mount accepts is paid for, and only a fault can cost it that credit. The repairs
     * after one may use up the cluster's room much later. */
    bool no_room = trouble_since(TROUBLE_ROOM, since);
    bool room_lost = no_room && trouble_since(TROUBLE_ANY, 0);
    if (code == -ENOSPC)
        return call->stores ? room_lost : no_room;
    bool faults = trouble_since(TROUBLE_ANY, since);
    if (code == -EDQUOT)
        return call->under_quota && (!call->stores || faults);
    bool lapsed = call->witness->session_changed >= since && faults;
    if (code == -EACCES)
        return lapsed && trouble_since(TROUBLE_DATE, since);
    return (code == -EIO || code == -ESTALE) &&
           (lapsed || room_lost || ((call->under_quota || call->under_flags) && faults) ||
            trouble_since(TROUBLE_MASTER_DISK, since));
}

int call_end(struct call *call, int code, uint64_t session)
{
    struct witness *witness = call->witness;
    g_queue_unlink(&witness->calls, &call->link);
    spin_note_return();
    REQUIRE(witness->session == 0 || session == witness->session ||
                trouble_since(TROUBLE_ANY, witness->session_seen),
            "session-ended", "the session of %s has ended, and no fault explains it",
            witness->node->name);
    witness->session_seen = call->began;
    if (session != witness->session || session == 0)
        witness->session_changed = now();
    witness->session = session;
    code = code < 0 ? -error_to_errno(code) : code;
    trace(TRACE_CALL, "%s: %s, in %.1f ms", call->what, code < 0 ? error_name(code) : "ok",
          (double)(now() - call->began) / MS);
    if (call_is_in_doubt(code))
        witness->last_failure = now();
    REQUIRE(code >= 0 || has_cause(call, code), "error",
            "%s on %s fails with %s, and no fault explains it", call->what, witness->node->name,
            error_name(code));
    if (call->moves_directory)
        last_move = now();
    return code;
}

void witness_note_loss(struct witness *witness, uint64_t time, char *what)
{
    REQUIRE(trouble_since(TROUBLE_ANY, trouble_since(TROUBLE_ROOM, time) ? 0 : time), "stale-read",
            "%s", what);
    if (time <= witness->loss_time) {
        g_free(what);
        return;
    }
    g_free(witness->loss);
    witness->loss = what;
    witness->loss_time = time;
}

void witnesses_check_losses(void)
{
    for (GSList *link = witnesses; link; link = link->next) {
        const struct witness *witness = link->data;
        REQUIRE(!witness_is_alive(witness) || witness->last_failure >= witness->loss_time,
                "silent-loss", "%s; and no call on %s has failed since", witness->loss,
                witness->node->name);
    }
}

void progress_demand(struct demand new)
{
    demand = new;
    demanded_since = now();
}

void progress_waive(void)
{
    demand.check = NULL;
}

static void check_progress(const struct witness *witness)
{
    for (GList *link = witness->calls.head; link; link = link->next) {
        const struct call *call = link->data;
        if (now() - MAX(call->began, demanded_since) < trouble_recovery_time() ||
            (call->waits_for_lock && demand.locks_excused) ||
            ((call->needs_room || call->waits_for_lock) && demand.room_excused))
            continue;
        FOR_EACH_NODE (node, NODE_MEMBERS | NODE_OBSERVER)
            fibers_print_stacks(node);
        (demand.fault_will_end ? run_fail_later : run_fail)(
            demand.check, "%s on %s has been waiting since %s", call->what, witness->node->name,
            time_text(call->began).text);
        progress_waive();
        return;
    }
}

void progress_watch(void *unused)
{
    for (;;) {
        fiber_sleep(5 * SECOND);
        for (GSList *link = witnesses; link && demand.check; link = link->next) {
            const struct witness *witness = link->data;
            if (witness_is_alive(witness) && witness->node != demand.excused)
                check_progress(witness);
        }
    }
}
