#include "master/tasks/reviewer.h"

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/chunks/compact/chunk_users.h"
#include "master/store/cluster_time.h"
#include "master/tasks/task_context.h"

enum {
    /* In mid-sweep, chunks look mixed that will not stay so; but a clone should not wait long. */
    SWEEP_TURN_MS = 10000,
    REVIEWS_AN_OPERATION = 128,
};

/* Without the lock. */
static int submit(const struct task_context *context, const struct op *op)
{
    SCOPED_ARENA(arena);
    struct error error;
    int code = committer_apply(context->committer, op, &arena, NULL, &error);
    if (code)
        log_debug("applying policies is put off: %s", error.message);
    return code;
}

bool reviewer_has_sweeps(struct cluster *cluster)
{
    struct txn *txn = NULL;
    if (store_begin_read(cluster->store, &txn, NULL) != 0)
        return false;
    bool any = store_count(txn, TABLE_SWEEPS) > 0;
    return store_end(txn, NULL) == 0 && any;
}

/* The rest are called with the lock, and return false after a failure. */

static bool sweep(const struct task_context *context)
{
    struct cluster *cluster = context->cluster;
    uint64_t until = clock_ms() + SWEEP_TURN_MS;
    int code = 0;
    do {
        cluster_unlock(cluster);
        cluster->sweeping = reviewer_has_sweeps(cluster);
        if (cluster->sweeping)
            code = submit(context, &(struct op){.sweep_policies = &(struct nothing){0}});
        cluster_lock(cluster);
    } while (cluster->sweeping && code == 0 && !cluster->stopping && clock_ms() < until);
    return code == 0;
}

static bool review_some(const struct task_context *context, size_t count)
{
    struct cluster *cluster = context->cluster;
    struct census *census = cluster->census;
    uint64_t ids[REVIEWS_AN_OPERATION];
    struct chunk_review reviews[REVIEWS_AN_OPERATION];
    struct op_review_chunks op = {reviews, 0};
    for (size_t i = 0; i < count; i++) {
        struct chunk *chunk = chunk_find(census, ids[i] = id_queue_pop(&census->to_review));
        if (chunk)
            chunk->review_queued = false;
    }
    cluster_unlock(cluster);
    bool failed = false;
    for (size_t i = 0; i < count; i++) {
        struct chunk_users users;
        int code = chunk_users_read(cluster->store, ids[i], census->settings.copies, &users, NULL);
        failed |= code != 0;
        if (code == 0 && !users.settled)
            reviews[op.reviews_count++] = users.review;
        g_array_unref(users.extents);
    }
    failed |= op.reviews_count > 0 && submit(context, &(struct op){.review_chunks = &op}) != 0;
    cluster_lock(cluster);
    for (size_t i = 0; i < count && failed; i++) {
        struct chunk *chunk = chunk_find(census, ids[i]);
        if (chunk)
            chunk_ask_review(census, chunk);
    }
    return !failed;
}

/* Each chunk once, however often it changes meanwhile. */
static bool review(const struct task_context *context)
{
    struct cluster *cluster = context->cluster;
    bool going = true;
    for (size_t left = cluster->census->to_review.count; left > 0 && going && !cluster->stopping;) {
        size_t count = MIN(left, REVIEWS_AN_OPERATION);
        going = review_some(context, count);
        left -= count;
    }
    return going;
}

/* Work passes from the store through the reviewer to the census, so they are asked in that order.
 */
void reviewer_catch_up(struct cluster *cluster, uint64_t until_ms)
{
    cluster_unlock(cluster);
    bool sweeps = reviewer_has_sweeps(cluster);
    cluster_lock(cluster);
    if (sweeps || cluster->reviewing || cluster->census->to_review.count > 0)
        cluster_await_review(cluster, until_ms);
}

void *reviewer_run(void *argument)
{
    const struct task_context *context = argument;
    struct cluster *cluster = context->cluster;
    uint64_t rest = 0;
    cluster_lock(cluster);
    while (cluster_rest_reviewer(cluster, rest)) {
        uint64_t asked = cluster->reviews_asked;
        rest = cluster->census->settings.heartbeat_interval_ms;
        cluster_unlock(cluster);
        uint64_t cluster_ms = cluster_time_read(cluster->store);
        cluster_lock(cluster);
        cluster_set_time(cluster, cluster_ms);
        if (cluster_check_store(cluster, NULL) == 0) {
            cluster->reviewing = true;
            bool swept = sweep(context);
            if (review(context) && swept && cluster->sweeping)
                rest = 0;
            cluster->reviewing = false;
        }
        cluster->reviews_done = asked;
        pthread_cond_broadcast(&cluster->review);
    }
    cluster_unlock(cluster);
    return NULL;
}
