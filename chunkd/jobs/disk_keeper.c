#include "chunkd/jobs/disk_keeper.h"

#include <string.h>
#include <unistd.h>

#include "chunkd/store/disk_roster.h"
#include "chunkd/store/disk_start.h"
#include "common/base/paths.h"
#include "common/env/clock.h"
#include "common/env/thread.h"

enum {
    RETRY_MS = 60000, /* after a disk has turned up, and could not be taken in */
};

struct disk_keeper {
    struct disk_monitor *monitor;
    struct disk_set *set;
    struct wakeup wakeup;
    pthread_t thread;

    /* The thread's: */
    struct arena listed_arena;
    struct option_texts listed; /* `data`, as a start would have it now */
    uint64_t generation;        /* of the settings, when that was read */
    uint64_t retry_ms;

    pthread_mutex_t mutex; /* guards the rest, but for the arena while there is an order */
    struct arena order_arena;
    struct disk_order order; /* zeroed while there is none */
    uint64_t done;           /* the id of the latest that has ended */
    int code;
    struct error error;
};

static bool is_listed(const struct disk_keeper *keeper, const char *path)
{
    for (size_t i = 0; i < keeper->listed.items_count; i++) {
        g_autofree char *listed = g_canonicalize_filename(keeper->listed.items[i], NULL);
        if (strcmp(listed, path) == 0)
            return true;
    }
    return false;
}

/* A file with a mistake changes nothing. */
static void read_listed(struct disk_keeper *keeper)
{
    struct configuration *configuration = keeper->monitor->settings->service.configuration;
    struct arena arena = {0};
    void *fresh;
    keeper->generation = configuration_generation(configuration);
    if (configuration_read(configuration, &arena, &fresh, &(struct error){0}) < 0) {
        arena_free(&arena);
        return;
    }
    arena_free(&keeper->listed_arena);
    keeper->listed_arena = arena;
    keeper->listed = ((const struct chunkd_settings *)fresh)->data;
    for (size_t i = 0; i < keeper->set->count; i++) {
        struct disk *disk = &keeper->set->disks[i];
        disk->listed = is_listed(keeper, disk->path);
        disk->added &= !disk->listed;
        disk->excluded &= disk->listed;
    }
}

static void warn_of_unfindable(struct disk_set *set)
{
    bool leads_on = false;
    for (const struct disk *disk = set->disks; disk < set->disks + set->count; disk++)
        leads_on |= disk->listed && !disk_is_out(disk) && disk->roster_serial == set->roster_serial;
    for (struct disk *disk = set->disks; disk < set->disks + set->count; disk++) {
        bool unfindable = !disk_is_out(disk) && !disk->listed && !(disk->added && leads_on);
        if (unfindable && !disk->unfindable)
            log_warning("a restart would not find disk %s: list it in `data`", disk->path);
        disk->unfindable = unfindable;
    }
}

static int refuse_overlap(struct disk_set *set, const char *path, struct error *error)
{
    for (const struct disk *disk = set->disks; disk < set->disks + set->count; disk++) {
        bool same = strcmp(disk->path, path) == 0;
        if (disk->closed ||
            (same && (disk->state == DISK_EMPTY || disk_start_has_returned(set, disk))))
            continue;
        if (same && disk->state == DISK_REMOVED)
            return error_set(error, -EBUSY, "disk %s is still being removed", path);
        if (same)
            return error_set(error, -EEXIST,
                             "disk %s is out of service; run `gfsfs disk remove` on it first",
                             path);
        if (path_below(disk->path, path) || path_below(path, disk->path))
            return error_set(error, -EINVAL, "%s and the data folder %s lie one within the other",
                             path, disk->path);
    }
    return 0;
}

static void take_away(struct disk_keeper *keeper, struct disk *disk)
{
    disk_set_forget(keeper->set, disk);
    wakeup_signal(&disk->wanted);
}

static int add_disk(struct disk_keeper *keeper, const char *path, const char *label, bool draining,
                    struct error *error)
{
    struct disk_set *set = keeper->set;
    struct disk *disk, *old = disk_set_find(set, path);
    if (*label && places_check_label(label, error) < 0)
        return -EINVAL;
    if (old && !disk_is_out(old) && *label && strcmp(label, old->label) != 0)
        return error_set(
            error, -EINVAL,
            "disk %s is in use already; to change its label, set disk_label and restart", path);
    if (old && !disk_is_out(old)) {
        old->added = !old->listed;
        return disk_roster_store(set, NULL, error);
    }
    int code = refuse_overlap(set, path, error);
    if (code == 0)
        code = disk_set_prepare(set, keeper->monitor->settings, path, label, &disk, error);
    if (code)
        return code;
    disk->listed = is_listed(keeper, path);
    disk->added = !disk->listed;
    disk->draining = draining;
    code = disk_roster_store(set, disk, error);
    if (code) {
        disk_close(disk);
        return code;
    }
    if (old && disk_remove(old))
        take_away(keeper, old);
    for (size_t i = 0; i < set->count; i++)
        set->disks[i].excluded &= strcmp(set->disks[i].path, path) != 0;
    disk_set_admit(set, disk);
    disk_monitor_watch(keeper->monitor, disk);
    log_info("disk %s is added", path);
    return 0;
}

static int drain_disk(struct disk_keeper *keeper, struct disk *disk, bool draining,
                      struct error *error)
{
    if (draining && disk_is_out(disk))
        return error_set(error, -EINVAL,
                         "disk %s is out of service, so nothing can be moved off it; it can be "
                         "removed as it is",
                         disk->path);
    bool before = atomic_exchange(&disk->draining, draining);
    int code = disk_roster_store(keeper->set, NULL, error);
    if (code)
        disk->draining = before;
    else
        log_info("disk %s %s", disk->path, draining ? "is being drained" : "takes chunks again");
    if (!disk_is_leaving(disk))
        chunk_index_keep_disk(keeper->monitor->store->index, disk);
    return code;
}

/* The disk gets the roster too, which leads a start that lists only this folder to the others. */
static int remove_disk(struct disk_keeper *keeper, struct disk *disk, struct error *error)
{
    bool sound = disk_is_writable(disk) && !disk->shunned;
    disk_hold(disk);
    bool removed = disk_remove(disk);
    if (removed) {
        disk->excluded = disk->listed;
        if (disk_roster_store(keeper->set, sound ? disk : NULL, error))
            log_warning("%s", error->message);
    }
    disk_let_go(disk);
    if (!removed)
        return error_set(error, -ENOTEMPTY,
                         "disk %s still has chunks; run `gfsfs disk drain --wait` on it first",
                         disk->path);
    take_away(keeper, disk);
    log_info("disk %s is removed", disk->path);
    return 0;
}

static int carry_out(struct disk_keeper *keeper, const struct disk_order *order,
                     struct error *error)
{
    if (!g_path_is_absolute(order->path))
        return error_set(error, -EINVAL, "the path of a data folder must be absolute");
    g_autofree char *path = g_canonicalize_filename(order->path, NULL);
    if (strcmp(order->action, "add") == 0)
        return add_disk(keeper, path, order->label, false, error);
    struct disk *disk = disk_set_find(keeper->set, path);
    if (!disk)
        return error_set(error, -ENOENT, "it has no disk %s; `gfsfs disk list` shows its disks",
                         path);
    if (strcmp(order->action, "remove") == 0)
        return remove_disk(keeper, disk, error);
    bool draining = strcmp(order->action, "drain") == 0;
    if (draining || strcmp(order->action, "undrain") == 0)
        return drain_disk(keeper, disk, draining, error);
    return error_set(error, -EOPNOTSUPP, "this release does not know that order");
}

static void take_back_latecomers(struct disk_keeper *keeper)
{
    for (size_t i = 0; i < keeper->set->count && clock_ms() >= keeper->retry_ms; i++) {
        struct disk *disk = &keeper->set->disks[i];
        bool returned = disk_start_has_returned(keeper->set, disk);
        if (!returned && disk->state != DISK_EMPTY)
            continue;
        g_autofree char *chunks = g_build_filename(disk->path, "chunks", NULL);
        struct error error;
        if (disk->held_data && access(chunks, F_OK) != 0) {
            disk_take_out(disk, DISK_EMPTY, DISK_EMPTY_REASON);
        } else if (add_disk(keeper, disk->path, disk->ordered_label, disk->draining, &error) == 0) {
            continue;
        } else if (returned) {
            disk_take_out(disk, DISK_FAILED, error.message);
        } else {
            log_error("%s", error.message);
            keeper->retry_ms = clock_ms() + RETRY_MS;
        }
    }
}

static void tend(struct disk_keeper *keeper)
{
    pthread_mutex_lock(&keeper->mutex);
    const struct disk_order order = keeper->order;
    pthread_mutex_unlock(&keeper->mutex);
    const struct chunkd_settings *settings = keeper->monitor->settings;
    if (order.id || keeper->generation != configuration_generation(settings->service.configuration))
        read_listed(keeper);
    struct error error = {0};
    int code = order.id ? carry_out(keeper, &order, &error) : 0;
    take_back_latecomers(keeper);
    disk_roster_store(keeper->set, NULL, NULL);
    warn_of_unfindable(keeper->set);
    if (!order.id)
        return;
    pthread_mutex_lock(&keeper->mutex);
    keeper->done = order.id;
    keeper->code = code;
    keeper->error = error;
    keeper->order = (struct disk_order){0};
    arena_free(&keeper->order_arena);
    pthread_mutex_unlock(&keeper->mutex);
    wakeup_signal(&keeper->monitor->store->news);
}

static void *run(void *context)
{
    struct disk_keeper *keeper = context;
    while (wakeup_wait(&keeper->wakeup, disk_orders_next_tick(&keeper->monitor->orders)))
        if (keeper->monitor->store->joined.stopped)
            tend(keeper);
    return NULL;
}

void disk_keeper_obey(struct disk_keeper *keeper, const struct disk_order *order)
{
    pthread_mutex_lock(&keeper->mutex);
    if (!keeper->order.id && order->id && order->id != keeper->done)
        schema_copy(disk_order_schema(), order, &keeper->order_arena, &keeper->order);
    pthread_mutex_unlock(&keeper->mutex);
    wakeup_signal(&keeper->wakeup);
}

struct job_outcome *disk_keeper_outcome(struct disk_keeper *keeper, struct arena *arena)
{
    pthread_mutex_lock(&keeper->mutex);
    const struct job_outcome outcome = {
        keeper->done, keeper->code,
        .message = keeper->code ? arena_text(arena, keeper->error.message) : NULL};
    pthread_mutex_unlock(&keeper->mutex);
    return outcome.id ? arena_copy(arena, &outcome, sizeof outcome) : NULL;
}

struct disk_keeper *disk_keeper_start(struct disk_monitor *monitor)
{
    struct disk_keeper *keeper = g_new(struct disk_keeper, 1);
    *keeper = (struct disk_keeper){
        .monitor = monitor,
        .set = &monitor->store->disks,
        .listed = monitor->settings->data,
        .generation = configuration_generation(monitor->settings->service.configuration),
        .mutex = PTHREAD_MUTEX_INITIALIZER};
    wakeup_init(&keeper->wakeup);
    thread_start(&keeper->thread, run, keeper);
    return keeper;
}

void disk_keeper_stop(struct disk_keeper *keeper)
{
    wakeup_stop(&keeper->wakeup);
    pthread_join(keeper->thread, NULL);
    wakeup_destroy(&keeper->wakeup);
    pthread_mutex_destroy(&keeper->mutex);
    arena_free(&keeper->listed_arena);
    arena_free(&keeper->order_arena);
    g_free(keeper);
}
