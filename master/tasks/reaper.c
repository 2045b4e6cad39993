#include "master/tasks/reaper.h"

#include <inttypes.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "common/env/thread.h"
#include "master/chunks/cluster/room.h"
#include "master/commit/committer.h"
#include "master/leases/orphans.h"
#include "master/store/cluster_time.h"

enum {
    LAPSE_CHECK_MS = 200,
    IDLE_MS = 1000,
    GATHER_MS = 50, /* between rounds, so that one commit reaps many orphans */
    RECALL_WAIT_MS = 200,
    FORGET_CHECK_MS = 3600 * 1000,
    RESULTS_KEPT_MS = 7 * 24 * 3600 * 1000,
    REAP_INODES_MAX = 512,
};

/* Lapsing has a thread of its own, because cleanup may wait for the very sessions that it ends. */
struct reaper {
    const struct task_context *context;
    pthread_t lapses;
    pthread_t cleanup;
    struct orphans *orphans;
    uint64_t forget_at_ms;
};

static bool end_lapsed(const struct task_context *context, uint64_t session)
{
    SCOPED_ARENA(arena);
    struct op_end_session end = {.session = session, .lapsed = true};
    const struct op op = {.end_session = &end};
    orphans_list_of_session(context->sessions, &arena, &end);
    int code = committer_apply(context->committer, &op, &arena, NULL, NULL);
    if (code == -EIO) { /* a damaged inode must not keep the session alive */
        end = (struct op_end_session){.session = session};
        code = committer_apply(context->committer, &op, &arena, NULL, NULL);
    }
    if (code < 0) {
        sessions_spare(context->sessions, session);
        return false;
    }
    log_info("session %016" PRIx64 " has lapsed", session);
    return true;
}

static void *run_lapses(void *argument)
{
    const struct task_context *context = ((struct reaper *)argument)->context;
    uint64_t due_ms = clock_ms() + LAPSE_CHECK_MS;
    while (sessions_rest(context->sessions, due_ms, false)) {
        /* If this thread is late, the whole process may have been stopped. */
        uint64_t now_ms = clock_ms();
        if (!journal_leads(context->journal))
            sessions_extend(context->sessions, UINT32_MAX);
        else if (now_ms > due_ms + LAPSE_CHECK_MS)
            sessions_extend(context->sessions, now_ms - due_ms);
        uint64_t session;
        do
            session = sessions_take_lapsed(context->sessions, now_ms);
        while (session != 0 && end_lapsed(context, session));
        committer_tend_locks(context->committer);
        due_ms = now_ms + LAPSE_CHECK_MS;
    }
    return NULL;
}

static void reap_orphans(struct reaper *reaper)
{
    const struct task_context *context = reaper->context;
    SCOPED_ARENA(list);
    struct op_reap unused;
    orphans_list_unused(reaper->orphans, &list, &unused);
    size_t done = 0;
    while (done < unused.inodes_count && sessions_rest(context->sessions, 0, false)) {
        SCOPED_ARENA(arena);
        struct op_reap part = {unused.inodes + done,
                               MIN(unused.inodes_count - done, REAP_INODES_MAX)};
        struct result result;
        if (committer_apply(context->committer, &(struct op){.reap = &part}, &arena, &result,
                            NULL) < 0)
            return;
        orphans_forget(reaper->orphans, part.inodes, result.number);
        done += result.number;
    }
    uint64_t in_use = 0, position = 0;
    orphans_tell_progress(reaper->orphans, &in_use, &position);
    room_note_orphans(context->cluster, in_use, position);
}

/* What a round has found to do. */
struct cleanup {
    struct arena arena;
    struct op *ops;
    size_t ops_count;
    uint64_t rest_ms;
};

static void find_reservations(struct txn *txn, struct cleanup *cleanup)
{
    struct timespec now = clock_from_ms(cluster_time_now(txn));
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_RESERVATIONS, NULL, 0); scan_next(&scan);) {
        struct reservation_row row;
        scan_row(&scan, NULL, &row);
        if (row.until.tv_sec <= now.tv_sec + 1)
            cleanup->rest_ms = GATHER_MS;
        if (clock_compare(row.until, now) > 0)
            continue;
        const struct op_expire_reservation op = {key_number(&scan.key, 0)};
        ARENA_PUSH(&cleanup->arena, cleanup->ops)->expire_reservation =
            arena_copy(&cleanup->arena, &op, sizeof op);
    }
}

static void find_old_sessions(struct txn *txn, struct cleanup *cleanup)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_SESSIONS, NULL, 0); scan_next(&scan);) {
        struct session_row row;
        scan_row(&scan, &cleanup->arena, &row);
        if (!row.ended || cluster_time_since(txn, clock_to_ms(row.ended_at)) < RESULTS_KEPT_MS)
            continue;
        const struct op_forget_session op = {key_number(&scan.key, 0)};
        ARENA_PUSH(&cleanup->arena, cleanup->ops)->forget_session =
            arena_copy(&cleanup->arena, &op, sizeof op);
    }
}

/* Whatever fails is found again by a later round. Returns how long that may wait. */
static uint64_t do_cleanup(struct reaper *reaper)
{
    const struct task_context *context = reaper->context;
    struct cleanup cleanup = {.rest_ms = IDLE_MS};
    orphans_set_grace(reaper->orphans, room_courtesy_ms(context->cluster));
    reap_orphans(reaper);

    struct txn *txn;
    if (store_begin_read(context->store, &txn, NULL) < 0)
        return IDLE_MS;
    orphans_announce(reaper->orphans, txn);
    find_reservations(txn, &cleanup);
    if (clock_ms() >= reaper->forget_at_ms) {
        find_old_sessions(txn, &cleanup);
        reaper->forget_at_ms = clock_ms() + FORGET_CHECK_MS;
    }
    if (store_take_unreadable(txn, NULL) < 0) /* such a row seems to have run out */
        cleanup.ops_count = 0;
    store_end(txn, NULL);

    if (journal_check_writable(context->journal, NULL) < 0)
        ARENA_PUSH(&cleanup.arena, cleanup.ops)->noop =
            ARENA_NEW(&cleanup.arena, struct nothing, 1);
    for (size_t i = 0; i < cleanup.ops_count && sessions_rest(context->sessions, 0, false); i++) {
        struct result result = {0};
        struct batch batch = {
            .request =
                &(struct change_request){.quiet = true, .ops = &cleanup.ops[i], .ops_count = 1},
            .arena = &cleanup.arena,
            .results = &result,
        };
        committer_submit(context->committer, &batch, clock_ms() + RECALL_WAIT_MS, NULL);
    }
    arena_free(&cleanup.arena);
    return cleanup.rest_ms;
}

static void *run_cleanup(void *argument)
{
    struct reaper *reaper = argument;
    struct sessions *sessions = reaper->context->sessions;
    uint64_t rest_ms = 0;
    while (sessions_rest(sessions, clock_ms() + rest_ms, true) &&
           sessions_rest(sessions, clock_ms() + GATHER_MS, false))
        rest_ms = do_cleanup(reaper);
    return NULL;
}

struct reaper *reaper_start(const struct task_context *context)
{
    struct reaper *reaper = g_new0(struct reaper, 1);
    reaper->context = context;
    reaper->orphans = orphans_new(context->sessions);
    thread_start(&reaper->lapses, run_lapses, reaper);
    thread_start(&reaper->cleanup, run_cleanup, reaper);
    return reaper;
}

void reaper_join(struct reaper *reaper)
{
    if (!reaper)
        return;
    pthread_join(reaper->lapses, NULL);
    pthread_join(reaper->cleanup, NULL);
    orphans_free(reaper->orphans);
    g_free(reaper);
}
