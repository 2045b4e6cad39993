#include "master/tasks/timekeeping.h"

#include "master/chunks/cluster/cluster_state.h"
#include "master/store/cluster_time.h"

enum {
    IDLE_MS_MAX = 30 * 1000,
    BEHIND_IDLE_MS_MAX = 1000, /* so that a restart does not take back how far a zone is behind */
};

static uint64_t longest_idle_ms(struct cluster *cluster)
{
    cluster_lock(cluster);
    bool behind =
        cluster->census->by_zone.behind_bytes > 0 && cluster_check_store(cluster, NULL) == 0;
    cluster_unlock(cluster);
    return behind ? BEHIND_IDLE_MS_MAX : IDLE_MS_MAX;
}

void timekeeping_step(const struct task_context *context)
{
    struct txn *txn;
    uint64_t idle_ms = longest_idle_ms(context->cluster);
    if (store_begin_read(context->store, &txn, NULL) < 0)
        return;
    const struct store_header *header = store_header(txn);
    struct op_tick tick = {cluster_time_lag(txn)};
    /* A single master measures the lag anew at each start. */
    bool due = cluster_time_now(txn) - header->cluster_ms >= idle_ms ||
               (journal_is_shared(context->journal) && header->cluster_lag_ms != tick.lag_ms);
    store_end(txn, NULL);
    SCOPED_ARENA(arena);
    if (due)
        committer_apply(context->committer, &(struct op){.tick = &tick}, &arena, NULL, NULL);
}
