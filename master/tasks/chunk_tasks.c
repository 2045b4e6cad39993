#include "master/tasks/chunk_tasks.h"

#include <inttypes.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "common/env/thread.h"
#include "master/chunks/cluster/cluster_state.h"
#include "master/chunks/cluster/planner.h"
#include "master/tasks/chunk_updates.h"
#include "master/tasks/compactor.h"
#include "master/tasks/replayer.h"
#include "master/tasks/reviewer.h"

enum {
    THREADS = 7,
    HOLDINGS_CHECK_MS = 1000,
    LOAD_REST_MS = 1, /* leaves the lock to others */
    LOAD_RETRY_MS = 10000,
};

struct chunk_tasks {
    pthread_t threads[THREADS];
};

/* This thread never waits for a commit, so a long gap means that the whole master stood still. */
static void *keep_time(void *argument)
{
    const struct task_context *context = argument;
    struct cluster *cluster = context->cluster;
    uint64_t interval = cluster->census->settings.heartbeat_interval_ms;
    uint64_t tick = MIN(interval / 4, 250);
    cluster_lock(cluster);
    while (!cluster->stopping) {
        uint64_t now = clock_ms();
        if (now - cluster->advanced_at >= tick) {
            planner_advance(cluster->census, MIN(now - cluster->advanced_at, interval));
            cluster->advanced_at = now;
            room_review(cluster);
            trend_tick(&cluster->trend, cluster->census, journal_position(cluster->journal));
            pthread_cond_broadcast(&cluster->progress);
        }
        if (cluster_plan(cluster))
            cluster_yield(cluster);
        else
            cluster_rest(cluster, tick);
    }
    cluster_unlock(cluster);
    return NULL;
}

static void *load_census(void *argument)
{
    struct cluster *cluster = ((const struct task_context *)argument)->cluster;
    cluster_lock(cluster);
    for (int code = 0;
         cluster->census->loading && cluster_rest(cluster, code ? LOAD_RETRY_MS : LOAD_REST_MS);) {
        struct error error;
        cluster_unlock(cluster);
        code = loading_step(cluster, &error);
        if (code < 0)
            log_error("cannot load the chunks: %s", error.message);
        cluster_lock(cluster);
        if (!cluster->census->loading)
            log_info("all %" PRIu64 " chunks are loaded", cluster->census->counts.total);
    }
    cluster_unlock(cluster);
    return NULL;
}

static void *count_holdings(void *argument)
{
    struct cluster *cluster = ((const struct task_context *)argument)->cluster;
    cluster_lock(cluster);
    while (cluster_rest(cluster, HOLDINGS_CHECK_MS)) {
        bool sample = trend_wants_room(&cluster->trend, cluster->census->now);
        cluster_unlock(cluster);
        holdings_refresh(cluster, false);
        if (sample)
            room_measure(cluster, &(struct space){0}, NULL);
        cluster_lock(cluster);
    }
    cluster_unlock(cluster);
    return NULL;
}

struct chunk_tasks *chunk_tasks_start(struct task_context *context)
{
    void *(*const bodies[THREADS])(void *) = {keep_time,    chunk_updates_run, compactor_run,
                                              reviewer_run, count_holdings,    load_census,
                                              replayer_run};
    struct chunk_tasks *tasks = g_new0(struct chunk_tasks, 1);
    for (size_t i = 0; i < THREADS; i++)
        thread_start(&tasks->threads[i], bodies[i], context);
    return tasks;
}

void chunk_tasks_join(struct chunk_tasks *tasks)
{
    for (size_t i = THREADS; tasks && i > 0; i--)
        pthread_join(tasks->threads[i - 1], NULL);
    g_free(tasks);
}
