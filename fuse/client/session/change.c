#include "fuse/client/session/change.h"

#include "fuse/client/core/core.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/session/internal.h"
#include "fuse/client/session/memo.h"

enum {
    RESERVED_INODES = 4096
};

struct flight {
    GList link;
    uint64_t first_seq;
};

void changes_restart(struct session *session)
{
    session->changes.unsettled_below = 0;
    session->changes.next_ino = session->changes.end_ino = 0;
}

/* Every request carries the floor, so any one that is answered can settle the others. */
static void settle(void *context, const struct caller *caller, void *unused)
{
    struct session *session = context;
    (void)unused;
    struct backoff backoff = {0};
    while (session->changes.unsettled_below && !core_is_stopping(session->core)) {
        SCOPED_ARENA(arena);
        struct op op = {.noop = &(struct nothing){0}};
        struct change change = {.ops = &op, .ops_count = 1, .session = session->id};
        change_send(session, caller, &change, &arena);
        core_pause(session->core, caller, &backoff, 0);
    }
    session->changes.settling = false;
}

static void give_up(struct session *session, const struct change *change)
{
    struct changes *changes = &session->changes;
    if (change->session != session->id || change->ops[0].noop)
        return;
    for (size_t i = 0; i < change->ops_count; i++)
        changes->unsettled_below = MAX(changes->unsettled_below, change->ops[i].seq + 1);
    session->core->listener.leases_in_doubt(session->core->listener.context);
    if (!changes->settling)
        jobs_run(session->core, JOB_CHORE, settle, session, NULL);
    changes->settling = true;
}

int changes_await_settled(struct session *session, const struct caller *caller)
{
    uint64_t checked_ms = 0;
    int code = 0;
    while (code == 0 && session->changes.unsettled_below)
        code = core_wait(session->core, caller, &session->opened, &checked_ms);
    return code;
}

int change_send(struct session *session, const struct caller *caller, struct change *change,
                struct arena *arena)
{
    if (!change->session || change->session != session->id)
        return -E_SESSION_ENDED;
    struct changes *changes = &session->changes;
    struct flight flight = {.link.data = &flight, .first_seq = changes->last_seq + 1};
    for (size_t i = 0; i < change->ops_count; i++)
        change->ops[(change->leading + i) % change->ops_count].seq = ++changes->last_seq;
    session->record->last_seq = changes->last_seq;
    g_queue_push_tail_link(&changes->in_flight, &flight.link);
    struct change_request request = {
        .session = change->session,
        .floor = ((struct flight *)changes->in_flight.head->data)->first_seq,
        .quiet = change->behind,
        .behind = change->behind,
        .prompt = change->prompt,
        .ops = change->ops,
        .ops_count = change->ops_count,
        .receipts = change->receipts,
        .receipts_count = change->receipts_count};
    struct master_call call = {route_change(), &request, &change->reply, arena, 0};
    int code = session_call(session, caller, &call);
    g_queue_unlink(&changes->in_flight, &flight.link);

    if (code == 0 && change->reply.results_count != change->ops_count)
        code = -EPROTO;
    /* Whatever else went wrong, an earlier try may have got through. */
    if (code < 0 && !session_notice_end(session, change->session, code))
        give_up(session, change);
    if (code < 0)
        return code;
    session_notice_end(session, change->session,
                       change->reply.results[change->ops_count - 1].error);
    if (changes->unsettled_below && request.floor >= changes->unsettled_below &&
        change->session == session->id) {
        changes->unsettled_below = 0;
        /* Leases that are on their way must not count either:
         *   1. The master answers a request with a lease.
         *   2. It applies the operation that was given up. Our own recalls nothing from us.
         *   3. That is settled here, and then the answer of step 1 arrives. */
        session->core->listener.leases_in_doubt(session->core->listener.context);
        pthread_cond_broadcast(&session->opened);
    }
    return 0;
}

int change_take_ino(struct session *session, const struct caller *caller, uint64_t *ino)
{
    struct changes *changes = &session->changes;
    if ((*ino = memo_created_ino(session)))
        return 0;
    while (changes->next_ino == changes->end_ino) {
        SCOPED_ARENA(arena);
        /* What a session leaves unused is lost, and commands may come by the million. */
        uint32_t count = session->core->settings.brief
                             ? MIN(2 * changes->last_reserved + 1, RESERVED_INODES)
                             : RESERVED_INODES;
        struct op op = {.reserve_inodes = &(struct op_reserve_inodes){.count = count}};
        int code = session_await(session, caller);
        struct change change = {.ops = &op, .ops_count = 1, .session = session->id};
        if (code == 0)
            code = change_send(session, caller, &change, &arena);
        if (code == 0)
            code = change.reply.results[0].error;
        if (code < 0 && code != -E_SESSION_ENDED)
            return code;
        if (code == 0 && change.session == session->id && changes->next_ino == changes->end_ino) {
            changes->next_ino = change.reply.results[0].number;
            changes->end_ino = changes->next_ino + count;
            changes->last_reserved = count;
        }
    }
    *ino = changes->next_ino++;
    return 0;
}
