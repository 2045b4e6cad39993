/* The rows of the master's option table that concern chunks and chunkservers. */
#pragma once

#include "common/options.h"

struct cluster_settings {
    uint64_t copies;
    uint64_t min_copies;
    uint64_t chunk_size;
};

/* For a `struct cluster_settings cluster` in the settings struct `type`. */
// clang-format off
#define CLUSTER_OPTIONS(type) \
    {"copies", OPTION_NUMBER, offsetof(type, cluster.copies), "3", \
     .help = "copies of each chunk", .min = 1, .max = 8}, \
    {"min_copies", OPTION_NUMBER, offsetof(type, cluster.min_copies), "2", \
     .help = "the shortest chain while servers are down; at most `copies`", .min = 1, .max = 8}, \
    {"chunk_size", OPTION_SIZE, offsetof(type, cluster.chunk_size), "64MiB", \
     .help = "the most that a chunk holds", .min = 1 << 20, .max = 1 << 30}
// clang-format on
