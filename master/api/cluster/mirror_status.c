#include "master/api/cluster/mirror_status.h"

#include <string.h>

#include "master/store/cluster_time.h"
#include "master/store/entries.h"

static const struct {
    enum table table;
    const char *name;
} roles[] = {{TABLE_MIRROR_SOURCES, "source"}, {TABLE_MIRRORS, "destination"}};

static struct mirror_status describe(struct scan *scan, const char *role, struct arena *arena)
{
    struct mirror_row row;
    scan_row(scan, arena, &row);
    uint64_t lag_ms = cluster_time_since(scan->txn, row.as_of_ms);
    return (struct mirror_status){.role = role,
                                  .path = entries_path(scan->txn, key_number(&scan->key, 0), arena),
                                  .peer = row.peer.name,
                                  .round = row.round,
                                  .sending = row.pending && row.pending[0] != '\0',
                                  .lag_ms = lag_ms,
                                  .max_lag_ms = row.max_lag_ms,
                                  .late = row.max_lag_ms != 0 && lag_ms > row.max_lag_ms};
}

/* The problem names no path, since every token may read it. */
void mirror_status_add(const struct api *api, struct arena *arena, struct cluster_status *status)
{
    struct txn *txn;
    size_t late = 0;
    if (store_begin_read(api->store, &txn, NULL) < 0)
        return;
    for (size_t i = 0; i < G_N_ELEMENTS(roles); i++) {
        struct scan scan;
        for (scan_start(&scan, txn, roles[i].table, NULL, 0); scan_next(&scan);) {
            const struct mirror_status end = describe(&scan, roles[i].name, arena);
            *ARENA_PUSH(arena, status->mirrors) = end;
            late += end.late;
        }
    }
    store_end(txn, NULL);
    if (late > 0)
        *ARENA_PUSH(arena, status->problems) = arena_printf(
            arena, "%zu %s late: check that `gfsfs mirror` runs, and can reach both clusters", late,
            late == 1 ? "mirror is" : "mirrors are");
}

struct role_sums {
    uint64_t count, late, lag_ms;
};

void mirror_status_put_metrics(const struct cluster_status *status, struct metrics_page *page)
{
    struct role_sums sums[G_N_ELEMENTS(roles)] = {0};
    for (size_t i = 0; i < status->mirrors_count; i++) {
        const struct mirror_status *end = &status->mirrors[i];
        struct role_sums *sum = &sums[strcmp(end->role, roles[0].name) != 0];
        *sum = (struct role_sums){sum->count + 1, sum->late + end->late,
                                  MAX(sum->lag_ms, end->lag_ms)};
    }
    metrics_family(page, "gfsfs_cluster_mirrors", "Mirrors that this cluster is an end of.");
    for (size_t i = 0; i < G_N_ELEMENTS(roles); i++)
        metrics_sample(page, LABELS("role", roles[i].name), sums[i].count);
    metrics_family(page, "gfsfs_cluster_late_mirrors", "Those that lag by more than --max-lag.");
    for (size_t i = 0; i < G_N_ELEMENTS(roles); i++)
        metrics_sample(page, LABELS("role", roles[i].name), sums[i].late);
    metrics_family(page, "gfsfs_cluster_mirror_lag_seconds",
                   "The age of the oldest change that one of their destinations may lack.");
    for (size_t i = 0; i < G_N_ELEMENTS(roles); i++)
        metrics_sample(page, LABELS("role", roles[i].name), sums[i].lag_ms / 1000);
}
