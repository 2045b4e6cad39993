#include "chunkd/jobs/disk_watcher.h"

#include "common/env/clock.h"
#include "common/env/thread.h"

enum {
    TICK_MS_MIN = 100,
    TICK_MS_MAX = 1000,
    INSPECTED_EACH_TICK = 64, /* on all disks together */
    REMEMBER_MS = 10000,
    ANSWER_MS = 5000, /* the longest that a hung disk may take for the trial that brings it back */
};

struct disk_watcher {
    struct chunk_store *store;
    struct disk *disk;
    const struct disk_orders *orders;
    pthread_t thread;
    uint64_t inspected; /* the last chunk that it has come to */
    uint64_t remembered_ms;
};

uint64_t disk_orders_tick_ms(const struct disk_orders *orders)
{
    uint64_t interval_ms = orders->heartbeat_interval_ms;
    return CLAMP(interval_ms, TICK_MS_MIN, TICK_MS_MAX);
}

uint64_t disk_orders_next_tick(const struct disk_orders *orders)
{
    return clock_ms() + disk_orders_tick_ms(orders);
}

static void inspect_some(struct disk_watcher *watcher)
{
    for (int i = 0; i < INSPECTED_EACH_TICK; i++) {
        struct stored_chunk chunk;
        bool more = chunk_index_next(watcher->store->index, watcher->inspected, &chunk) &&
                    chunk.label.id > watcher->inspected;
        watcher->inspected = more ? chunk.label.id : 0;
        if (!more)
            return;
        if (chunk.disk == watcher->disk)
            chunk_store_inspect(watcher->store, chunk.label.id);
    }
}

static void make_trial(struct disk_watcher *watcher)
{
    struct disk_call call;
    disk_call_begin(&watcher->disk->timing, &call);
    disk_set_remember_on(&watcher->store->disks, watcher->disk, REMEMBER_ANYWAY);
    disk_read_memory(watcher->disk);
    disk_call_end_trial(&call);
}

/* Only once nothing is left waiting for it, so that no call from before changes what is listed. */
static void try_hung_disk(struct disk_watcher *watcher)
{
    struct disk *disk = watcher->disk;
    uint64_t began_ms = clock_ms();
    if (disk_timing_oldest_ms(&disk->timing) > 0)
        return;
    make_trial(watcher);
    if (clock_ms() - began_ms > ANSWER_MS)
        return;
    disk->loading = true;
    if (disk_put_back(disk)) {
        log_info("disk %s answers again", disk->path);
        chunk_store_load(watcher->store, disk);
    }
    disk->loading = false;
}

static void tick(struct disk_watcher *watcher)
{
    struct disk *disk = watcher->disk;
    if (disk->state == DISK_HUNG && watcher->store->joined.stopped)
        try_hung_disk(watcher);
    chunk_store_probe(watcher->store, disk);
    inspect_some(watcher);
    if (!watcher->store->joined.stopped || disk->state != DISK_SERVING)
        return;
    uint64_t longest_us = disk_timing_take_longest(&disk->timing);
    uint64_t slow_us = watcher->orders->slow_us;
    if (watcher->orders->trials || disk->slow || (slow_us && longest_us >= slow_us)) {
        make_trial(watcher);
    } else if (clock_ms() - watcher->remembered_ms >= REMEMBER_MS) {
        disk_set_remember_on(&watcher->store->disks, disk, REMEMBER_CHANGES);
        watcher->remembered_ms = clock_ms();
    }
}

static void *watch(void *context)
{
    struct disk_watcher *watcher = context;
    struct disk *disk = watcher->disk;
    if (disk->loading) {
        chunk_store_load(watcher->store, disk);
        disk->loading = false;
    }
    uint64_t due_ms = disk_orders_next_tick(watcher->orders);
    while (!disk->closed && wakeup_wait(&disk->wanted, due_ms)) {
        if (disk->state == DISK_REMOVED)
            chunk_store_close_disk(watcher->store, disk);
        if (clock_ms() >= due_ms) {
            due_ms = disk_orders_next_tick(watcher->orders);
            tick(watcher);
        }
        if (watcher->store->joined.stopped)
            disk_set_remember_on(&watcher->store->disks, disk, REMEMBER_IF_ASKED);
    }
    return NULL;
}

struct disk_watcher *disk_watcher_start(struct chunk_store *store, struct disk *disk,
                                        const struct disk_orders *orders)
{
    struct disk_watcher *watcher = g_new(struct disk_watcher, 1);
    *watcher = (struct disk_watcher){store, disk, orders, .remembered_ms = clock_ms()};
    thread_start(&watcher->thread, watch, watcher);
    return watcher;
}

void disk_watcher_stop(struct disk_watcher *watcher)
{
    wakeup_stop(&watcher->disk->wanted);
    pthread_join(watcher->thread, NULL);
    g_free(watcher);
}
