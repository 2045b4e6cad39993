/* The thread that reads every sealed chunk once in each scrub interval, and removes second files.
 */
#pragma once

#include "chunkd/jobs/disk_watcher.h"

/* Set the first three. */
struct scrub {
    struct chunk_store *store;
    struct wakeup *stopping;
    const struct disk_orders *orders;
    pthread_t thread;
};

void scrub_start(struct scrub *scrub);
void scrub_join(struct scrub *scrub); /* after `stopping` is stopped */
