#include "master/tasks/compactor.h"

#include "common/env/clock.h"
#include "master/chunks/census/pressure.h"
#include "master/chunks/census/space.h"
#include "master/chunks/compact/candidates.h"
#include "master/chunks/compact/compaction_round.h"
#include "master/tasks/cleaner.h"

enum {
    LAYOUTS_MAX = 256,
    REST_WHILE_USED = 3, /* times as long as the round took */
    REST_WHILE_IDLE = 50,
    FAILURE_DOUBLINGS = 8,
    FILE_ROUNDS = 3, /* in which files come first, for each in which chunks do */
};

/* Everything here runs with the lock. */
struct tidying {
    struct cluster *cluster;
    struct mover *mover;
    struct file_order *order;
    uint64_t due_ms;
    unsigned failures; /* rounds in a row */
    unsigned rounds;   /* in a row that had something to do */

    /* Of the round: */
    bool running;
    bool planned, more;
    uint64_t began, began_ms; /* on the census's time, and the clock */
    uint64_t done_before;
};

/* Enough small chunks to keep the servers busy between two heartbeats, if there is room. */
static size_t count_layouts(const struct census *census)
{
    uint64_t capacity = census_chunk_capacity(census);
    uint64_t each = MAX(census->settings.repair_rate / 2 / capacity, 1);
    each *= census->misfits > 0 ? 2 : 1; /* only one server of a move compresses */
    uint64_t count = space_count_live_hosts(census) * each / census->settings.copies;
    return CLAMP(MIN(count, census->pressure.free / capacity / 2), 1, LAYOUTS_MAX);
}

static void begin_round(struct tidying *tidying)
{
    struct cluster *cluster = tidying->cluster;
    size_t count = count_layouts(cluster->census);
    tidying->running = true;
    tidying->began = cluster->census->now;
    tidying->began_ms = clock_ms();
    tidying->done_before = mover_counts(tidying->mover, false)->done;
    cluster_unlock(cluster);
    g_autoptr(GArray) layouts =
        compaction_round_plan(cluster, tidying->order, count,
                              tidying->rounds % (FILE_ROUNDS + 1) < FILE_ROUNDS, &tidying->more);
    cluster_lock(cluster);
    tidying->planned = layouts->len > 0;
    for (guint i = 0; i < layouts->len; i++) {
        struct layout *layout = &g_array_index(layouts, struct layout, i);
        if (cluster->stopping)
            layout_clear(layout);
        else
            mover_start(tidying->mover, layout);
    }
}

static bool is_in_use(const struct census *census, uint64_t since)
{
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        if (server->state == SERVER_LIVE && server->load.queue > 0)
            return true;
    }
    return census->written_at >= since;
}

static void end_round(struct tidying *tidying)
{
    const struct census *census = tidying->cluster->census;
    uint64_t interval = census->settings.heartbeat_interval_ms;
    uint64_t took = clock_ms() - tidying->began_ms, rest = 0;
    bool failed =
        tidying->planned && mover_counts(tidying->mover, false)->done == tidying->done_before;
    bool idle = !tidying->planned && !tidying->more;
    tidying->running = false;
    /* Rewriting a file empties chunks too, while the reverse would copy its bytes twice. */
    tidying->rounds = idle ? 0 : tidying->rounds + 1;
    tidying->failures = failed ? MIN(tidying->failures + 1, FAILURE_DOUBLINGS) : 0;
    if (failed)
        rest = interval << tidying->failures;
    else if (idle)
        rest = CLAMP(took * REST_WHILE_IDLE, interval, MAX(interval, census->settings.gc_delay_ms));
    else if (is_in_use(census, tidying->began) && !compaction_is_pressing(census))
        rest = took * REST_WHILE_USED;
    tidying->due_ms = clock_ms() + rest;
}

/* While mounts depend on the cleaner, tidying would take its time and its room. But it is what
 * parts mixed chunks and merges those that wait to be encoded, so the cleaner may depend on it. */
static bool is_due(const struct tidying *tidying)
{
    const struct census *census = tidying->cluster->census;
    uint64_t interval = census->settings.heartbeat_interval_ms;
    if ((!census->settings.compaction && census->mixed + census->misfits == 0) ||
        census->unknown > 0 ||
        (mover_counts(tidying->mover, true)->running > 0 && census->mixed == 0))
        return false;
    return clock_ms() >= tidying->due_ms ||
           (pressure_has_waiters(census) && tidying->failures > 0 &&
            clock_ms() >= tidying->began_ms + 2 * interval);
}

/* True if it should be called again at once. */
static bool tidy(struct tidying *tidying)
{
    if (!tidying->running && is_due(tidying))
        begin_round(tidying);
    if (!tidying->running || mover_counts(tidying->mover, false)->running > 0)
        return false;
    end_round(tidying);
    return is_due(tidying);
}

void *compactor_run(void *argument)
{
    const struct task_context *context = argument;
    struct cluster *cluster = context->cluster;
    struct mover *mover = mover_new(context);
    struct cleaner *cleaner = cleaner_new(cluster, mover);
    struct tidying tidying = {cluster, mover,
                              file_order_new(committer_stretches(context->committer)),
                              .due_ms = clock_ms() + context->heartbeat_interval_ms};
    cluster_lock(cluster);
    while (!cluster->stopping) {
        bool more = mover_advance(mover);
        if (more)
            cluster_plan(cluster); /* which has the emptied chunks deleted */
        if (!mover_is_paused(mover) && !cluster->census->loading &&
            cluster_check_store(cluster, NULL) == 0) {
            more |= cleaner_step(cleaner);
            more |= tidy(&tidying);
        }
        if (more)
            cluster_yield(cluster);
        else
            cluster_await_progress(cluster);
    }
    cluster_unlock(cluster);
    file_order_free(tidying.order);
    cleaner_free(cleaner);
    mover_free(mover);
    return NULL;
}
