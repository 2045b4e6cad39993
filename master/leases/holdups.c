#include "master/leases/holdups.h"

#include <inttypes.h>
#include <stdlib.h>

#include "common/base/log.h"
#include "common/base/order.h"
#include "common/env/clock.h"
#include "common/wire/inode_numbers.h"
#include "master/leases/debts.h"

enum {
    NOTABLE_MS = 2000, /* a healthy mount answers within milliseconds */
    STALLED_MS = 3000,
    CASUALTIES_KEPT = 8,
    CASUALTY_SHOWN_MS = 10 * 60 * 1000,
    LISTED_MAX = 32,
};

struct casualty {
    uint64_t at_ms;
    struct mount_trouble trouble;
    struct arena arena;
};

static void free_casualty(void *casualty)
{
    arena_free(&((struct casualty *)casualty)->arena);
    g_free(casualty);
}

void holdups_free(struct sessions *sessions)
{
    g_queue_clear_full(&sessions->casualties, free_casualty);
}

/* Credit is also recalled ahead of need. */
static uint64_t credit_owed_since(const struct sessions *sessions, const struct session *session)
{
    uint64_t since_ms = UINT64_MAX;
    for (guint i = 0; sessions->credit_claims.head && i < session->recalled_credit->len; i++)
        since_ms = MIN(since_ms,
                       g_array_index(session->recalled_credit, struct recalled_credit, i).since_ms);
    return since_ms;
}

static struct mount_trouble describe(struct sessions *sessions, struct session *session)
{
    uint64_t now_ms = clock_ms(), credit_ms = credit_owed_since(sessions, session);
    uint64_t notable_ms = MIN(NOTABLE_MS, session->timeout_ms / 3);
    uint64_t silent_ms = now_ms - session->polled_ms;
    struct mount_trouble trouble = {
        .session = session->id,
        .host = session->host,
        .mountpoint = session->mountpoint,
        .silent_ms = silent_ms > session->timeout_ms / 2 ? silent_ms : 0,
        .stalled_ms = session->stalled_ms >= STALLED_MS ? session->stalled_ms : 0};
    const struct debt debt = debts_oldest(sessions, session);
    if (debt.since_ms != 0 && now_ms - debt.since_ms >= notable_ms) {
        trouble.holdup_ms = now_ms - debt.since_ms;
        trouble.ino = debt.ino & INO_INTERNAL ? 0 : debt.ino;
        if (debt.ino == ino_of_locks(ino_origin(debt.ino)) ||
            debt.ino == ino_of_tail(ino_origin(debt.ino)))
            trouble.ino = ino_origin(debt.ino);
        trouble.awaited = trouble.ino != 0 ? "lease" : debt.ino != 0 ? "flush" : "term";
    } else if (credit_ms < now_ms && now_ms - credit_ms >= notable_ms) {
        trouble.holdup_ms = now_ms - credit_ms;
        trouble.awaited = "credit";
    }
    return trouble;
}

void holdups_note_lapse(struct sessions *sessions, struct session *session)
{
    const struct mount_trouble trouble = describe(sessions, session);
    if (trouble.holdup_ms == 0)
        return;
    log_warning("session %016" PRIx64 " (%s:%s) has kept others waiting for %.1f s, and is ended",
                session->id, session->host, session->mountpoint, (double)trouble.holdup_ms / 1000);
    sessions->overdue++;
    struct casualty *casualty = g_new0(struct casualty, 1);
    casualty->at_ms = clock_ms();
    schema_copy(mount_trouble_schema(), &trouble, &casualty->arena, &casualty->trouble);
    casualty->trouble.ended = true;
    g_queue_push_head(&sessions->casualties, casualty);
    if (sessions->casualties.length > CASUALTIES_KEPT)
        free_casualty(g_queue_pop_tail(&sessions->casualties));
}

static int worse_first(const void *left, const void *right)
{
    const struct mount_trouble *a = left, *b = right;
    if (a->holdup_ms != b->holdup_ms)
        return ORDER(b->holdup_ms, a->holdup_ms);
    return a->stalled_ms != b->stalled_ms ? ORDER(b->stalled_ms, a->stalled_ms)
                                          : ORDER(a->session, b->session);
}

void holdups_list(struct sessions *sessions, struct arena *arena, struct cluster_status *status)
{
    pthread_mutex_lock(&sessions->mutex);
    g_autoptr(GList) all = g_hash_table_get_values(sessions->by_id);
    for (GList *at = all; at; at = at->next) {
        struct session *session = at->data;
        const struct mount_trouble trouble = describe(sessions, session);
        if (trouble.holdup_ms || (!session->ended && (trouble.stalled_ms || trouble.silent_ms)))
            schema_copy(mount_trouble_schema(), &trouble, arena, ARENA_PUSH(arena, status->mounts));
    }
    if (status->mounts_count > 1)
        qsort(status->mounts, status->mounts_count, sizeof *status->mounts, worse_first);
    status->mounts_count = MIN(status->mounts_count, LISTED_MAX);
    for (const GList *at = sessions->casualties.head; at; at = at->next) {
        struct casualty *casualty = at->data;
        casualty->trouble.ended_ms = clock_ms() - casualty->at_ms;
        if (casualty->trouble.ended_ms < CASUALTY_SHOWN_MS)
            schema_copy(mount_trouble_schema(), &casualty->trouble, arena,
                        ARENA_PUSH(arena, status->mounts));
    }
    pthread_mutex_unlock(&sessions->mutex);
}
