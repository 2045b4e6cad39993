#include "master/api/cluster/metrics.h"

#include <stdio.h>
#include <string.h>

#include "master/api/cluster/mirror_status.h"
#include "master/api/cluster/mount_troubles.h"
#include "master/api/cluster/status.h"
#include "master/api/cluster/tier_status.h"
#include "master/leases/sessions.h"

void master_metrics_put_own(const struct master_status *status, struct metrics_page *page)
{
    metrics_put(page, "gfsfs_master_leader", "1 if this master leads.",
                strcmp(status->role, "leader") == 0);
    metrics_put(page, "gfsfs_master_ready", "1 if this master leads, or could take over now.",
                !status->problem || !*status->problem);
    metrics_put(page, "gfsfs_master_log_position", "The last operation in this master's store.",
                status->position);
}

static void put_term(const struct api *api, struct metrics_page *page)
{
    metrics_put(page, "gfsfs_master_operations_total", "Operations that were made durable.",
                counter_get(&committer_counters(api->committer)->operations));
    metrics_family(page, "gfsfs_master_commit_duration_seconds",
                   "Making one group of operations durable, in etcd too if there is one.");
    metrics_histogram(page, NULL, &committer_counters(api->committer)->commits);
    struct session_counts counts = sessions_count(api->sessions);
    metrics_put(page, "gfsfs_master_sessions", "Mounts and commands that have a session.",
                counts.sessions);
    metrics_put(page, "gfsfs_master_leases",
                "Inodes that sessions may cache, once for each session.", counts.leases);
    metrics_put(page, "gfsfs_master_lease_recalls_total", "Leases that were asked back.",
                counts.recalls);
    metrics_put(page, "gfsfs_master_lease_evictions_total",
                "Leases that sessions were asked to spare, for lack of max_leases.", counts.spared);
    metrics_put(page, "gfsfs_master_overdue_sessions_total",
                "Sessions that were ended while others waited for them.", counts.overdue);
}

static void put_safety(const struct cluster_status *status, struct metrics_page *page)
{
    metrics_put(page, "gfsfs_cluster_healthy",
                "1 if every chunkserver is up, every chunk fully redundant, and writes are taken.",
                status->healthy);
    metrics_put(page, "gfsfs_cluster_writable", "1 if a write could be stored now.",
                status->writable);
    metrics_put(page, "gfsfs_cluster_counting",
                "1 while the master goes over its chunks, and the counts of health may lag.",
                status->counting);
    metrics_family(
        page, "gfsfs_cluster_tolerated_failures",
        "How many may fail at once, whichever they are, with every chunk still readable.");
    metrics_sample(page, LABELS("domain", "host"), status->hosts_can_lose);
    metrics_sample(page, LABELS("domain", "rack"), status->racks_can_lose);
    bool any_zone = status->zones_count > 0;
    for (size_t i = 0; i < status->zones_count; i++)
        any_zone &= status->zones[i].can_be_lost;
    metrics_sample(page, LABELS("domain", "zone"), any_zone);
    metrics_put(page, "gfsfs_cluster_metalog_wanted_copies",
                "Copies of the metalog that there should be; 0 with several masters.",
                status->metalog.wanted);
    metrics_put(page, "gfsfs_cluster_metalog_copies",
                "Chunkservers that have the whole metalog, and follow the master's changes.",
                status->metalog.copies);
    metrics_put_real(page, "gfsfs_cluster_metalog_behind_seconds",
                     "The age of the oldest change that losing the master's disk would lose.",
                     (double)status->metalog.behind_ms / 1000);
}

static void put_space(const struct cluster_status *status, struct metrics_page *page)
{
    metrics_put(page, "gfsfs_cluster_size_bytes", "Room for files, after dividing by the copies.",
                status->space.total_bytes);
    metrics_put(page, "gfsfs_cluster_free_bytes", "What is free of that room, or can be reclaimed.",
                status->space.free_bytes);
    metrics_put(page, "gfsfs_cluster_ready_bytes", "What can be written before any is reclaimed.",
                status->use.ready_bytes);
    metrics_put(page, "gfsfs_cluster_preallocated_bytes", "What fallocate has set aside.",
                status->space.preallocated_bytes);
    metrics_family(page, "gfsfs_cluster_used_bytes", "One copy of every chunk, by what holds it.");
    metrics_sample(page, LABELS("by", "live"), status->use.live_bytes);
    metrics_sample(page, LABELS("by", "snapshots"), status->use.snapshot_bytes);
    metrics_sample(page, LABELS("by", "trash"), status->use.trash_bytes);
    metrics_sample(page, LABELS("by", "dead"), status->use.dead_bytes);
    metrics_put(page, "gfsfs_cluster_live_bytes", "Bytes that files, snapshots and the trash use.",
                status->chunks.live_bytes);
    metrics_put(page, "gfsfs_cluster_stored_bytes",
                "What one copy of every chunk takes, dead bytes included.",
                status->chunks.stored_bytes);
    metrics_put(page, "gfsfs_cluster_inodes", "Files, directories and other inodes.",
                status->space.inodes);
    metrics_put(page, "gfsfs_cluster_extents", "Ranges of files that point into chunks.",
                status->chunks.extents);
}

/* Counts only: the address, host and rack of a chunkserver are its own words. */
static void put_servers(const struct cluster_status *status, struct metrics_page *page)
{
    static const char *const states[] = {"live", "suspect", "dead"};
    metrics_family(page, "gfsfs_cluster_chunkservers", "Chunkservers, as the master sees them.");
    for (size_t i = 0; i < G_N_ELEMENTS(states); i++) {
        uint64_t count = 0;
        for (size_t j = 0; j < status->servers_count; j++)
            count += strcmp(status->servers[j].state, states[i]) == 0;
        metrics_sample(page, LABELS("state", states[i]), count);
    }
    uint64_t draining = 0, resting = 0;
    for (size_t i = 0; i < status->servers_count; i++) {
        draining += status->servers[i].draining;
        resting += status->servers[i].maintenance_ms > 0;
    }
    metrics_put(page, "gfsfs_cluster_draining_chunkservers", "Chunkservers that are being emptied.",
                draining);
    metrics_put(page, "gfsfs_cluster_maintenance_chunkservers",
                "Chunkservers that are in maintenance.", resting);
}

static void put_chunks(const struct cluster_status *status, struct metrics_page *page)
{
    const struct chunk_counts *chunks = &status->chunks;
    uint64_t unwell = chunks->degraded + chunks->damaged + chunks->missing;
    metrics_family(page, "gfsfs_cluster_chunks", "Chunks, by their health.");
    metrics_sample(page, LABELS("health", "ok"), chunks->total - MIN(chunks->total, unwell));
    metrics_sample(page, LABELS("health", "degraded"), chunks->degraded);
    metrics_sample(page, LABELS("health", "damaged"), chunks->damaged);
    metrics_sample(page, LABELS("health", "missing"), chunks->missing);
    metrics_family(page, "gfsfs_cluster_redundancy_chunks",
                   "Chunks in use that are not missing, by how many hosts they can lose.");
    for (size_t spare = 0; spare < status->redundancy_count; spare++) {
        char text[24];
        snprintf(text, sizeof text, "%zu", spare);
        metrics_sample(page, LABELS("spare_hosts", text), status->redundancy[spare]);
    }
    metrics_put(page, "gfsfs_cluster_open_chunks", "Chunks that take appends.", chunks->open);
    metrics_put(page, "gfsfs_cluster_hot_chunks", "Chunks that get extra copies for their readers.",
                chunks->hot);
    metrics_put(page, "gfsfs_cluster_coded_chunks", "Chunks that are read from fragments.",
                chunks->encoded);
    metrics_put(page, "gfsfs_cluster_compressed_bytes",
                "Bytes of files, snapshots and the trash that are stored compressed.",
                chunks->compressed_bytes);
    metrics_put(page, "gfsfs_cluster_compression_saved_bytes", "What that saves in one copy.",
                chunks->saved_bytes);
}

static void put_work(const struct cluster_status *status, struct metrics_page *page)
{
    const struct work_counts *work = &status->work;
    metrics_put(page, "gfsfs_cluster_repair_backlog_chunks", "Chunks that are degraded or damaged.",
                status->repair.backlog);
    metrics_put(page, "gfsfs_cluster_transfer_jobs",
                "Jobs under way that copy, mend, compact or encode.", status->repair.transfers);
    metrics_family(page, "gfsfs_cluster_chunk_actions_total", "What upkeep has done to chunks.");
    metrics_sample(page, LABELS("action", "copy"), work->copied_chunks);
    metrics_sample(page, LABELS("action", "mend"), work->mended_copies);
    metrics_sample(page, LABELS("action", "drop"), work->dropped_copies);
    metrics_sample(page, LABELS("action", "delete"), work->deleted_chunks);
    metrics_sample(page, LABELS("action", "compact"), work->compactions);
    metrics_sample(page, LABELS("action", "encode"), work->encoded_chunks);
    metrics_sample(page, LABELS("action", "decode"), work->decoded_chunks);
    metrics_put(page, "gfsfs_cluster_copied_bytes_total",
                "Bytes of the copies that upkeep has made.", work->copied_bytes);
    metrics_put(page, "gfsfs_cluster_compacted_bytes_total", "Bytes that compaction has moved.",
                work->compacted_bytes);
    metrics_put(page, "gfsfs_cluster_reordered_bytes_total",
                "Bytes that compaction has moved to put files in order.", work->reordered_bytes);
    metrics_put(page, "gfsfs_cluster_reclaimed_bytes_total",
                "Dead bytes that compaction has freed, for one copy.", work->reclaimed_bytes);
    metrics_put(page, "gfsfs_cluster_room_pressure",
                "1 while room is so short that gc_delay and encode_delay give way.",
                status->cleaning.pressed);
    metrics_put_real(page, "gfsfs_cluster_room_wait_seconds_total",
                     "Time that writers have waited for room, added up.",
                     (double)work->room_wait_ms / 1000);
    metrics_put(page, "gfsfs_cluster_job_failures_total", "Jobs that chunkservers failed at.",
                work->failed_jobs);
    metrics_put(page, "gfsfs_cluster_copy_faults_total",
                "Copies that turned out damaged, stale, different or missing.", work->faults_found);
}

static void put_backups(const struct cluster_status *status, struct metrics_page *page)
{
    uint64_t cut = 0;
    for (size_t i = 0; i < status->backups_count; i++)
        cut += status->backups[i].cut;
    metrics_family(page, "gfsfs_cluster_backups", "Backups whose time is not up.");
    metrics_sample(page, LABELS("state", "whole"), status->backups_count - cut);
    metrics_sample(page, LABELS("state", "cut"), cut);
    metrics_put(page, "gfsfs_cluster_latest_backup_cut",
                "1 if the latest of them was cut short for lack of room.",
                status->backups_count > 0 && status->backups[status->backups_count - 1].cut);
    metrics_put(page, "gfsfs_cluster_backup_bytes", "What only those backups hold, for one copy.",
                status->use.backup_bytes);
}

/* Unlike /v1/status, this asks neither etcd nor the other masters, so a scrape causes no traffic.
 */
void master_metrics_put_leader(const struct api *api, struct metrics_page *page)
{
    SCOPED_ARENA(arena);
    struct cluster_status status;
    status_build(api, false, &arena, &status);
    put_term(api, page);
    put_safety(&status, page);
    put_space(&status, page);
    put_servers(&status, page);
    put_chunks(&status, page);
    put_work(&status, page);
    tier_status_put_metrics(&status, page);
    put_backups(&status, page);
    mirror_status_put_metrics(&status, page);
    mount_troubles_put(&status, page);
}
