/* Two threads that look for trouble before a reader meets it. The probe tries the disks and looks
 * at the sizes of chunk files; the scrub reads every sealed chunk once in each scrub interval. */
#pragma once

#include "chunkd/store/chunk_store.h"

/* Set the first three, and zero the rest. */
struct disk_monitor {
    struct chunk_store *store;
    struct wakeup *stopping;
    uint64_t disk_timeout_ms;

    /* As the master last told; 0 until then. */
    _Atomic uint64_t heartbeat_interval_ms;
    _Atomic uint64_t scrub_interval_ms;

    _Atomic uint64_t probing_since_ms; /* on clock_ms; 0 while the probe rests */
    pthread_t probe, scrub;
};

/* Whether the probe has been kept waiting for disk_timeout. It looks at every disk, and flushes
 * each whenever the cluster has changed. This call never blocks. */
bool disk_monitor_is_stuck(const struct disk_monitor *monitor);

void disk_monitor_start(struct disk_monitor *monitor);
void disk_monitor_join(struct disk_monitor *monitor); /* after `stopping` is stopped */
