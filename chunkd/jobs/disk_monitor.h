/* Looks for trouble with the disks before a reader meets it. It keeps a watcher for each and the
 * scrub running, and judges which disks are slow or hung. */
#pragma once

#include "chunkd/base/verdict.h"
#include "chunkd/jobs/scrub.h"

/* Set the first three, and zero the rest. */
struct disk_monitor {
    struct chunk_store *store;
    struct wakeup *stopping;
    const struct chunkd_settings *settings;

    struct disk_orders orders;
    struct scrub scrub;
    atomic_bool stalled; /* a disk hangs, in service or not */
    atomic_bool stuck;   /* and no disk is left that answers */

    /* Only for the thread that reviews, but for the watcher. */
    struct disk_watch {
        struct disk_watcher *watcher;
        struct verdict verdict;
        uint64_t oldest;    /* as in disk_delays */
        uint64_t waited_ms; /* for that call, while the server ran */
        bool lagging;
    } disks[DISKS_MAX];
};

void disk_monitor_start(struct disk_monitor *monitor);
void disk_monitor_watch(struct disk_monitor *monitor, struct disk *disk); /* one that is added */
void disk_monitor_join(struct disk_monitor *monitor); /* after `stopping` is stopped */

/* Judges each disk by the `elapsed_ms` since the last review. One that has kept a call waiting for
 * disk_timeout is taken out, unless that leaves the server stuck. It waits for no disk. */
void disk_monitor_review(struct disk_monitor *monitor, struct yardstick yardstick,
                         uint64_t elapsed_ms);
