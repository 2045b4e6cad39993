/* The disks of one chunkserver, which share one identity and one memory. Thread-safe. */
#pragma once

#include "chunkd/base/settings.h"
#include "chunkd/store/disk.h"

struct disk_set {
    struct disk *disks;
    size_t count;
    uint64_t server;
    _Atomic uint64_t cluster; /* 0 until the server has joined one */

    /* The latest values, which disk_set_remember stores. */
    _Atomic uint64_t position;
    _Atomic uint64_t secured;
    _Atomic uint64_t scrubbed_id;
    _Atomic uint64_t scrubbed_time;

    pthread_mutex_t lock;      /* held while the disks' memories are written */
    struct disk_memory stored; /* guarded by it */
};

/* Writes nothing into any folder. A folder that is in use, foreign, newer or another server's fails
 * the call; one that is broken or has turned up empty is only taken out, unless none is left. */
int disk_set_open(struct disk_set *set, const struct chunkd_settings *settings,
                  struct error *error);
void disk_set_close(struct disk_set *set);

/* Once a master of `cluster` has accepted the server: formats the disks that are new. */
void disk_set_join(struct disk_set *set, uint64_t cluster);

/* After joining. Stores the latest values if they differ from the stored ones, and takes out a disk
 * that fails at it. An error if no disk stored them. */
int disk_set_remember(struct disk_set *set, struct error *error);

/* Picks a disk for a new file, by room, and has disk_promise set `bytes` aside on it. */
int disk_set_choose(struct disk_set *set, uint64_t bytes, bool with_reserve, struct disk **disk,
                    struct error *error);

/* Whether a write that failed with `code` shows that the whole disk cannot be trusted. */
bool disk_set_error_is_fatal(int code);
