/* The rows of the master's option table that concern chunks and chunkservers. */
#pragma once

#include "common/base/options.h"

struct cluster_settings {
    uint64_t copies;
    uint64_t min_copies;
    uint64_t chunk_size;
    uint64_t heartbeat_interval_ms;
    uint64_t suspect_time_ms;
    uint64_t dead_time_ms;
    uint64_t slow_time_ms;
    uint64_t repair_delay_ms;
    uint64_t repair_rate;
    uint64_t zone_rate;
    uint64_t scrub_interval_ms;
    uint64_t gc_delay_ms;
    uint64_t backup_time_ms;
    uint64_t backup_window_ms;
    uint64_t restore_grace_ms;
    uint64_t seal_time_ms;
    uint64_t grant_time_ms;
    uint64_t encode_delay_ms;
    uint64_t hot_readers;
    uint64_t hot_time_ms;
    uint64_t census_batch;
    bool compaction;
    uint64_t rebalance_percent;
    double weight_space;
    double weight_cpu;
    double weight_memory;
    double weight_network;
    double weight_load;
};

#define CLUSTER_TIME_MAX (UINT64_C(10) * 365 * 24 * 3600 * 1000)

/* For a `struct cluster_settings cluster` in the settings struct `type`. */
// clang-format off
#define CLUSTER_OPTIONS(type) \
    {"copies", OPTION_NUMBER, offsetof(type, cluster.copies), "3", \
     .help = "copies of each chunk", .min = 1, .max = 8}, \
    {"min_copies", OPTION_NUMBER, offsetof(type, cluster.min_copies), "2", .live = true, \
     .help = "the shortest chain while servers are down; at most `copies`", .min = 1, .max = 8}, \
    {"chunk_size", OPTION_SIZE, offsetof(type, cluster.chunk_size), "64MiB", \
     .help = "the most that a chunk holds; less on small chunkservers", .min = 1 << 20, .max = 1 << 30}, \
    {"heartbeat_interval", OPTION_DURATION, offsetof(type, cluster.heartbeat_interval_ms), "1s", \
     .help = "how often chunkservers call", .min = 10, .max = 60000}, \
    {"suspect_time", OPTION_DURATION, offsetof(type, cluster.suspect_time_ms), "3s", .live = true, \
     .help = "a chunkserver silent this long gets no new chunks; at least 3 heartbeats", \
     .max = CLUSTER_TIME_MAX}, \
    {"dead_time", OPTION_DURATION, offsetof(type, cluster.dead_time_ms), "15s", .live = true, \
     .help = "a chunkserver silent this long is dead; at least `suspect_time`", \
     .max = CLUSTER_TIME_MAX}, \
    {"slow_time", OPTION_DURATION, offsetof(type, cluster.slow_time_ms), "100ms", .live = true, \
     .help = "a disk is slow if it takes this long, and 8 times as long as most; 0 for never", \
     .max = CLUSTER_TIME_MAX}, \
    {"repair_delay", OPTION_DURATION, offsetof(type, cluster.repair_delay_ms), "2m", .live = true, \
     .help = "how long a chunkserver may be away before its copies are replaced", \
     .max = CLUSTER_TIME_MAX}, \
    {"repair_rate", OPTION_SIZE, offsetof(type, cluster.repair_rate), "64MiB", .live = true, \
     .help = "bytes a second that each chunkserver may fetch for repair, moves and compaction", \
     .min = 1 << 16, .max = UINT64_C(1) << 40}, \
    {"zone_rate", OPTION_SIZE, offsetof(type, cluster.zone_rate), "0", .live = true, \
     .help = "bytes a second that a zone's chunkservers together may fetch from other zones; 0 " \
             "for no limit", .max = UINT64_C(1) << 40}, \
    {"scrub_interval", OPTION_DURATION, offsetof(type, cluster.scrub_interval_ms), "14d", \
     .live = true, \
     .help = "every copy is read and checked this often", .min = 10, .max = CLUSTER_TIME_MAX}, \
    {"gc_delay", OPTION_DURATION, offsetof(type, cluster.gc_delay_ms), "1m", .live = true, \
     .help = "how long a chunk stays unchanged before it is deleted or compacted, unless " \
             "room is short", .min = 10, .max = CLUSTER_TIME_MAX}, \
    {"backup_time", OPTION_DURATION, offsetof(type, cluster.backup_time_ms), "2d", .live = true, \
     .help = "how long the chunks of each backup are kept, unless room runs out", \
     .max = CLUSTER_TIME_MAX}, \
    {"backup_window", OPTION_DURATION, offsetof(type, cluster.backup_window_ms), "0", \
     .help = "in place of backup_time: keep all unused chunks this long, even if writes fail", \
     .max = CLUSTER_TIME_MAX}, \
    {"restore_grace", OPTION_DURATION, offsetof(type, cluster.restore_grace_ms), "7d", \
     .help = "how long after a restore chunks that the backup lacks are kept", \
     .max = CLUSTER_TIME_MAX}, \
    {"seal_time", OPTION_DURATION, offsetof(type, cluster.seal_time_ms), "5m", .live = true, \
     .help = "the master seals an open chunk this long after its last commit", .min = 100, \
     .max = CLUSTER_TIME_MAX}, \
    {"grant_time", OPTION_DURATION, offsetof(type, cluster.grant_time_ms), "5m", \
     .help = "how long a grant lets its holder use chunkservers, even if its token is revoked", \
     .min = 1000, .max = 3600000}, \
    {"encode_delay", OPTION_DURATION, offsetof(type, cluster.encode_delay_ms), "10m", \
     .live = true, \
     .help = "how long a sealed chunk stays unchanged before it is erasure coded", \
     .max = CLUSTER_TIME_MAX}, \
    {"hot_readers", OPTION_NUMBER, offsetof(type, cluster.hot_readers), "8", .live = true, \
     .help = "a chunk gets a copy for every so many mounts that keep reading it; 0 for never", \
     .max = 256}, \
    {"hot_time", OPTION_DURATION, offsetof(type, cluster.hot_time_ms), "30s", .live = true, \
     .help = "how long they must keep reading it; the extra copies outlast them by three times " \
             "that", .min = 100, .max = CLUSTER_TIME_MAX}, \
    {"census_batch", OPTION_NUMBER, offsetof(type, cluster.census_batch), "4096", \
     .help = "chunks that a new leader loads at a time; it serves after the first batch", \
     .min = 1, .max = 1000000}, \
    {"compaction", OPTION_BOOL, offsetof(type, cluster.compaction), "true", \
     .help = "reclaim dead bytes, and merge small chunks and extents"}, \
    {"rebalance_percent", OPTION_NUMBER, offsetof(type, cluster.rebalance_percent), "20", \
     .live = true, \
     .help = "move copies when a server is this far from its share; 0 for never", .max = 100}, \
    {"weight_space", OPTION_REAL, offsetof(type, cluster.weight_space), "0.40", .live = true, \
     .help = "the weight of free space in placement", .max = 1}, \
    {"weight_cpu", OPTION_REAL, offsetof(type, cluster.weight_cpu), "0.25", .live = true, \
     .help = "the weight of idle CPU in placement", .max = 1}, \
    {"weight_memory", OPTION_REAL, offsetof(type, cluster.weight_memory), "0.15", .live = true, \
     .help = "the weight of free memory in placement", .max = 1}, \
    {"weight_network", OPTION_REAL, offsetof(type, cluster.weight_network), "0.10", .live = true, \
     .help = "the weight of a quiet network in placement", .max = 1}, \
    {"weight_load", OPTION_REAL, offsetof(type, cluster.weight_load), "0.10", .live = true, \
     .help = "the weight of a low load average in placement", .max = 1}
// clang-format on
