#include "chunkd/jobs/disk_monitor.h"

enum {
    LAGGING_MS = 1000,
    RECENT_MS = 5000,
    NEW_CHUNK_ROOM = 4 << 20,
};

static void judge(struct disk_monitor *monitor, size_t index, struct yardstick yardstick,
                  uint64_t elapsed_ms)
{
    struct disk *disk = &monitor->store->disks.disks[index];
    struct disk_watch *watch = &monitor->disks[index];
    struct disk_delays delays = disk_timing_review(
        &disk->timing, RECENT_MS, yardstick.least_us ? yardstick.least_us : UINT64_MAX);
    watch->waited_ms =
        delays.oldest && delays.oldest == watch->oldest ? watch->waited_ms + elapsed_ms : 0;
    watch->oldest = delays.oldest;
    if (disk->state == DISK_SERVING &&
        verdict_weigh(&watch->verdict, yardstick, delays.least_us, elapsed_ms))
        log_write(watch->verdict.slow ? LOG_LEVEL_WARNING : LOG_LEVEL_INFO, "disk %s is %s",
                  disk->path, watch->verdict.slow ? "slow" : "no longer slow");
    disk->delay_us = delays.most_us;
    disk->slow = watch->verdict.slow && disk->state != DISK_REMOVED;
    watch->lagging = disk->slow || disk->loading || delays.oldest_ms >= LAGGING_MS ||
                     watch->waited_ms >= monitor->settings->disk_timeout_ms;
}

void disk_monitor_review(struct disk_monitor *monitor, struct yardstick yardstick,
                         uint64_t elapsed_ms)
{
    struct disk_set *set = &monitor->store->disks;
    size_t count = set->count;
    bool any_answers = false, any_prompt = false, any_used = false, prompt_room = false;
    for (size_t i = 0; i < count; i++) {
        judge(monitor, i, yardstick, elapsed_ms);
        const struct disk_watch *watch = &monitor->disks[i];
        if (set->disks[i].state != DISK_SERVING)
            continue;
        any_answers |= watch->waited_ms < monitor->settings->disk_timeout_ms / 2;
        any_used |= !set->disks[i].shunned;
        any_prompt |= !watch->lagging;
        prompt_room |= !watch->lagging && disk_room(&set->disks[i], false) >= NEW_CHUNK_ROOM;
    }
    bool stalled = false, stuck = false;
    for (size_t i = 0; i < count; i++) {
        struct disk *disk = &set->disks[i];
        const struct disk_watch *watch = &monitor->disks[i];
        bool hangs =
            disk->state == DISK_SERVING && watch->waited_ms >= monitor->settings->disk_timeout_ms;
        if (hangs && any_answers)
            chunk_store_take_out(monitor->store, disk, DISK_HUNG, DISK_HUNG_REASON);
        disk->shunned =
            watch->lagging && (any_prompt || (disk->shunned && any_used) || disk_is_out(disk));
        disk->vacating = disk->slow && prompt_room;
        stalled |= hangs || disk->state == DISK_HUNG || disk->state == DISK_LATE;
        stuck |= hangs && !any_answers;
    }
    monitor->stalled = stalled;
    monitor->stuck = stuck;
}

void disk_monitor_watch(struct disk_monitor *monitor, struct disk *disk)
{
    monitor->disks[disk - monitor->store->disks.disks].watcher =
        disk_watcher_start(monitor->store, disk, &monitor->orders);
}

void disk_monitor_start(struct disk_monitor *monitor)
{
    struct disk_set *set = &monitor->store->disks;
    for (size_t i = 0; i < set->count; i++)
        disk_monitor_watch(monitor, &set->disks[i]);
    monitor->scrub = (struct scrub){
        .store = monitor->store, .stopping = monitor->stopping, .orders = &monitor->orders};
    scrub_start(&monitor->scrub);
}

void disk_monitor_join(struct disk_monitor *monitor)
{
    for (size_t i = 0; i < monitor->store->disks.count; i++)
        disk_watcher_stop(monitor->disks[i].watcher);
    scrub_join(&monitor->scrub);
}
