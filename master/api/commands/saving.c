#include "master/api/commands/saving.h"

#include "common/env/clock.h"
#include "master/chunks/census/compressed.h"
#include "master/chunks/cluster/cluster_state.h"
#include "master/store/tree_walk.h"

enum {
    WAIT_MAX_MS = 10 * 60 * 1000
};

struct count {
    struct cluster *cluster;
    struct usage_report *report;
    uint64_t until_ms;
};

static bool count_extent(void *context, uint64_t ino, const struct extent *extent)
{
    (void)ino;
    const struct count *count = context;
    if (chunk_is_compressed(extent->chunk)) {
        cluster_lock(count->cluster);
        const struct chunk *chunk = chunk_find(count->cluster->census, extent->chunk);
        count->report->saved_bytes += chunk ? chunk_saving(chunk, extent->length) : 0;
        count->report->saving_partial |= count->cluster->stopping;
        cluster_unlock(count->cluster);
    }
    count->report->saving_partial |= clock_ms() >= count->until_ms;
    return !count->report->saving_partial;
}

int saving_count(const struct api *api, const struct usage_request *request,
                 struct usage_report *report, struct error *error)
{
    struct cluster *cluster = api->cluster;
    struct count count = {cluster, report, clock_ms() + MIN(request->wait_ms, WAIT_MAX_MS)};
    if (request->wait_ms == 0)
        return 0;
    cluster_lock(cluster);
    bool any = cluster->census->counts.compressed > 0;
    cluster_unlock(cluster);
    return any ? tree_walk_extents(cluster->store, request->ino, count_extent, &count, error) : 0;
}
