#include "chunkd/api/metrics.h"

#include <stdio.h>

#include "chunkd/api/chunkd.h"
#include "common/wire/disk_states.h"

struct disk_figures {
    char number[24]; /* its place among the --data folders, from 1; a path would be a file name */
    uint64_t up, size, free, used, chunks, slow, delay_us;
};

static struct disk_figures measure_disk(struct disk_set *disks, size_t index)
{
    SCOPED_ARENA(arena);
    struct disk_report report;
    disk_describe(&disks->disks[index], &arena, &report);
    struct disk_figures figures = {.up = disk_report_is_sound(&report),
                                   .size = report.total_bytes,
                                   .free = report.free_bytes,
                                   .used = report.used_bytes,
                                   .chunks = report.chunks,
                                   .slow = report.slow,
                                   .delay_us = report.delay_us};
    snprintf(figures.number, sizeof figures.number, "%zu", index + 1);
    return figures;
}

static void put_disks(struct disk_set *disks, struct metrics_page *page)
{
    g_autofree struct disk_figures *all = g_new(struct disk_figures, DISKS_MAX);
    size_t count = 0;
    for (size_t i = 0; i < disks->count; i++)
        if (disk_set_shows(disks, &disks->disks[i]))
            all[count++] = measure_disk(disks, i);
#define PUT(field, name, help)                                                                     \
    metrics_family(page, name, help);                                                              \
    for (size_t i = 0; i < count; i++)                                                             \
    metrics_sample(page, LABELS("disk", all[i].number), all[i].field)
    PUT(up, "gfsfs_chunkserver_disk_up",
        "0 if the disk has failed, hangs, is read-only, or has turned up empty.");
    PUT(size, "gfsfs_chunkserver_disk_size_bytes", "The size of the disk; 0 while it is out.");
    PUT(free, "gfsfs_chunkserver_disk_free_bytes", "What may still be written to it.");
    PUT(used, "gfsfs_chunkserver_disk_used_bytes", "What its chunks take.");
    PUT(chunks, "gfsfs_chunkserver_disk_chunks", "The copies and fragments on it.");
    PUT(slow, "gfsfs_chunkserver_disk_slow",
        "1 while it is much slower than the cluster's others.");
#undef PUT
    metrics_family(page, "gfsfs_chunkserver_disk_delay_seconds",
                   "What a small write and read takes it; 0 while no disk is under suspicion.");
    for (size_t i = 0; i < count; i++)
        metrics_sample_real(page, LABELS("disk", all[i].number), (double)all[i].delay_us / 1e6);
}

static void put_traffic(const struct chunkd *chunkd, struct metrics_page *page)
{
    const struct chunkd_traffic *traffic = &chunkd->traffic;
    metrics_family(page, "gfsfs_chunkserver_sent_bytes_total",
                   "Bytes of chunks sent: to readers, jobs among them, or down a chain.");
    metrics_sample(page, LABELS("peer", "reader"), counter_get(&traffic->read));
    metrics_sample(page, LABELS("peer", "chain"), counter_get(&traffic->forwarded));
    metrics_family(
        page, "gfsfs_chunkserver_received_bytes_total",
        "Bytes of chunks received: from writers, along a chain, or from a job's source.");
    metrics_sample(page, LABELS("peer", "writer"), counter_get(&traffic->written));
    metrics_sample(page, LABELS("peer", "chain"), counter_get(&traffic->relayed));
    metrics_sample(page, LABELS("peer", "source"), counter_get(&traffic->fetched));
    metrics_put(page, "gfsfs_chunkserver_cross_zone_bytes_total",
                "Bytes that jobs have fetched from other zones.", counter_get(&traffic->crossed));
    metrics_put(page, "gfsfs_chunkserver_transfers", "Reads and appends under way.",
                transfers_count(chunkd->transfers));
    metrics_put(page, "gfsfs_chunkserver_max_transfers", "How many it takes before it is busy.",
                chunkd->settings->max_transfers);
}

static void put_store(const struct chunk_store *store, struct metrics_page *page)
{
    metrics_family(page, "gfsfs_chunkserver_flush_duration_seconds",
                   "How long an append waited for its disk.");
    metrics_histogram(page, NULL, &store->flushes);
    metrics_family(page, "gfsfs_chunkserver_cache_lookups_total",
                   "Reads that found their chunk's file open, or had to open it.");
    metrics_sample(page, LABELS("result", "hit"), counter_get(&store->handle_hits));
    metrics_sample(page, LABELS("result", "miss"), counter_get(&store->handle_misses));
    metrics_put(page, "gfsfs_chunkserver_checked_bytes_total",
                "Bytes that were verified by scrub, fsck or sealing.",
                counter_get(&store->checked_bytes));
    metrics_put(page, "gfsfs_chunkserver_damaged_copies_total",
                "Copies that such a check found to be damaged.", counter_get(&store->damage_found));
}

void chunkd_metrics_collect(void *context, struct metrics_page *page)
{
    struct chunkd *chunkd = context;
    metrics_put(page, "gfsfs_chunkserver_connected", "1 while the master answers its heartbeats.",
                chunkd->heard && !chunkd->monitor.stuck);
    metrics_put(page, "gfsfs_chunkserver_stalled", "1 while a disk does not answer.",
                chunkd->monitor.stalled);
    metrics_put(page, "gfsfs_chunkserver_link_slow",
                "1 while its heartbeats take far longer than the others'.", chunkd->slow_link);
    metrics_family(page, "gfsfs_chunkserver_jobs_total", "Jobs from the master that have ended.");
    metrics_sample(page, LABELS("result", "done"), counter_get(&chunkd->jobs.done));
    metrics_sample(page, LABELS("result", "failed"), counter_get(&chunkd->jobs.failed));
    metrics_put(page, "gfsfs_chunkserver_refusals_total",
                "Requests without a grant that covers them.", counter_get(&chunkd->refusals));
    put_traffic(chunkd, page);
    put_disks(&chunkd->store->disks, page);
    put_store(chunkd->store, page);
}
