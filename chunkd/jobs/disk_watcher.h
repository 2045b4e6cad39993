/* The thread that does a disk's chores, so that none of them waits for another disk. It measures
 * the room, looks at the sizes of chunk files, writes the memory, makes the trials of
 * store/disk_timing.h, and puts a hung disk back into service once it answers. */
#pragma once

#include "chunkd/store/chunk_store.h"

/* As the master last told; 0 until then. */
struct disk_orders {
    _Atomic uint64_t heartbeat_interval_ms;
    _Atomic uint64_t scrub_interval_ms;
    _Atomic uint64_t slow_us; /* a delay of this length calls for a trial */
    atomic_bool trials;       /* some disk of the cluster has such delays */
};

/* How soon to look at the disks again; and when, on clock_ms. */
uint64_t disk_orders_tick_ms(const struct disk_orders *orders);
uint64_t disk_orders_next_tick(const struct disk_orders *orders);

struct disk_watcher *disk_watcher_start(struct chunk_store *store, struct disk *disk,
                                        const struct disk_orders *orders);
void disk_watcher_stop(struct disk_watcher *watcher);
