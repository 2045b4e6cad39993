#include "master/session/housekeeper.h"

#include <inttypes.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/journal/committer.h"
#include "master/session/orphans.h"

enum {
    LAPSE_CHECK_MS = 200,
    IDLE_MS = 1000,
    GATHER_MS = 50, /* between rounds, so that one commit reaps many orphans */
    RECALL_WAIT_MS = 200,
    FORGET_CHECK_MS = 3600 * 1000,
    RESULTS_KEPT_S = 7 * 24 * 3600,
    REAP_INODES_MAX = 512,
};

/* Lapsing has a thread of its own, because chores may wait for the very sessions that it ends. */
struct housekeeper {
    struct master *master;
    pthread_t lapses;
    pthread_t chores;
    struct orphans *orphans;
    uint64_t forget_at_ms;
};

static bool end_lapsed(struct master *master, uint64_t session)
{
    SCOPED_ARENA(arena);
    const struct op op = {.end_session = &(struct op_end_session){.session = session}};
    if (master_submit(master, &op, &arena, NULL, NULL) < 0) {
        sessions_spare(master->sessions, session);
        return false;
    }
    log_info("session %016" PRIx64 " has lapsed", session);
    return true;
}

static void *run_lapses(void *context)
{
    struct master *master = context;
    uint64_t due_ms = clock_ms() + LAPSE_CHECK_MS;
    while (sessions_rest(master->sessions, due_ms, false)) {
        /* If this thread is late, the whole process may have been stopped. */
        uint64_t now_ms = clock_ms();
        if (!master_leads(master))
            sessions_excuse(master->sessions, UINT32_MAX);
        else if (now_ms > due_ms + LAPSE_CHECK_MS)
            sessions_excuse(master->sessions, now_ms - due_ms);
        uint64_t session;
        do
            session = sessions_take_lapsed(master->sessions, now_ms);
        while (session != 0 && end_lapsed(master, session));
        due_ms = now_ms + LAPSE_CHECK_MS;
    }
    return NULL;
}

static void reap_orphans(struct housekeeper *housekeeper)
{
    struct master *master = housekeeper->master;
    SCOPED_ARENA(list);
    struct op_reap unused;
    orphans_list_unused(housekeeper->orphans, &list, &unused);
    size_t done = 0;
    while (done < unused.inodes_count && sessions_rest(master->sessions, 0, false)) {
        SCOPED_ARENA(arena);
        struct op_reap part = {unused.inodes + done,
                               MIN(unused.inodes_count - done, REAP_INODES_MAX)};
        struct result result;
        if (master_submit(master, &(struct op){.reap = &part}, &arena, &result, NULL) < 0)
            return;
        orphans_forget(housekeeper->orphans, part.inodes, result.number);
        done += result.number;
    }
}

/* What a round has found to do. */
struct chores {
    struct arena arena;
    struct op *ops;
    size_t ops_count;
    uint64_t rest_ms;
};

static void find_reservations(struct txn *txn, struct chores *chores)
{
    struct timespec now = clock_wall();
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_RESERVATIONS, NULL, 0); scan_next(&scan);) {
        struct reservation_row row;
        scan_row(&scan, NULL, &row);
        if (row.until.tv_sec <= now.tv_sec + 1)
            chores->rest_ms = GATHER_MS;
        if (clock_compare(row.until, now) > 0)
            continue;
        const struct op_expire_reservation op = {key_number(&scan.key, 0)};
        ARENA_PUSH(&chores->arena, chores->ops)->expire_reservation =
            arena_copy(&chores->arena, &op, sizeof op);
    }
}

static void find_old_sessions(struct txn *txn, struct chores *chores)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_SESSIONS, NULL, 0); scan_next(&scan);) {
        struct session_row row;
        scan_row(&scan, &chores->arena, &row);
        if (!row.ended || row.ended_at.tv_sec + RESULTS_KEPT_S > clock_wall().tv_sec)
            continue;
        const struct op_forget_session op = {key_number(&scan.key, 0)};
        ARENA_PUSH(&chores->arena, chores->ops)->forget_session =
            arena_copy(&chores->arena, &op, sizeof op);
    }
}

/* Whatever fails is found again by a later round. Returns how long that may wait. */
static uint64_t do_chores(struct housekeeper *housekeeper)
{
    struct master *master = housekeeper->master;
    struct chores chores = {.rest_ms = IDLE_MS};
    reap_orphans(housekeeper);

    struct txn *txn;
    if (store_begin_read(master->store, &txn, NULL) < 0)
        return IDLE_MS;
    orphans_announce(housekeeper->orphans, txn);
    find_reservations(txn, &chores);
    if (clock_ms() >= housekeeper->forget_at_ms) {
        find_old_sessions(txn, &chores);
        housekeeper->forget_at_ms = clock_ms() + FORGET_CHECK_MS;
    }
    store_end(txn, NULL);

    if (master_check_writable(master, NULL) < 0)
        ARENA_PUSH(&chores.arena, chores.ops)->noop = ARENA_NEW(&chores.arena, struct nothing, 1);
    for (size_t i = 0; i < chores.ops_count && sessions_rest(master->sessions, 0, false); i++) {
        struct result result = {0};
        struct batch batch = {
            .request =
                &(struct change_request){.quiet = true, .ops = &chores.ops[i], .ops_count = 1},
            .arena = &chores.arena,
            .results = &result,
        };
        committer_submit(master->committer, &batch, clock_ms() + RECALL_WAIT_MS, NULL);
    }
    arena_free(&chores.arena);
    return chores.rest_ms;
}

static void *run_chores(void *context)
{
    struct housekeeper *housekeeper = context;
    struct sessions *sessions = housekeeper->master->sessions;
    uint64_t rest_ms = 0;
    while (sessions_rest(sessions, clock_ms() + rest_ms, true) &&
           sessions_rest(sessions, clock_ms() + GATHER_MS, false))
        rest_ms = do_chores(housekeeper);
    return NULL;
}

struct housekeeper *housekeeper_start(struct master *master)
{
    struct housekeeper *housekeeper = g_new0(struct housekeeper, 1);
    housekeeper->master = master;
    housekeeper->orphans = orphans_new(master->sessions);
    INVARIANT(pthread_create(&housekeeper->lapses, NULL, run_lapses, master) == 0);
    INVARIANT(pthread_create(&housekeeper->chores, NULL, run_chores, housekeeper) == 0);
    return housekeeper;
}

void housekeeper_join(struct housekeeper *housekeeper)
{
    if (!housekeeper)
        return;
    pthread_join(housekeeper->lapses, NULL);
    pthread_join(housekeeper->chores, NULL);
    orphans_free(housekeeper->orphans);
    g_free(housekeeper);
}
