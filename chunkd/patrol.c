#include "chunkd/patrol.h"

#include "chunkd/machine.h"
#include "chunkd/store/chunk_check.h"
#include "common/env/clock.h"

enum {
    TICK_MS_MIN = 100,
    TICK_MS_MAX = 1000,
    INSPECTED_EACH_TICK = 64,
    REMEMBER_MS = 10000,
};

static uint64_t next_tick(const struct chunkd *chunkd)
{
    uint64_t interval_ms = chunkd->heartbeat_interval_ms;
    return clock_ms() + CLAMP(interval_ms, TICK_MS_MIN, TICK_MS_MAX);
}

/* Goes on after the chunk `id`. Returns the last one that it looked at, or 0 after the last of all.
 */
static uint64_t inspect_some(struct chunk_store *store, uint64_t id)
{
    for (int i = 0; i < INSPECTED_EACH_TICK; i++) {
        struct stored_chunk chunk;
        if (!chunk_index_next(store->index, id, &chunk) || chunk.label.id <= id)
            return 0;
        id = chunk.label.id;
        chunk_store_inspect(store, id);
    }
    return id;
}

static void *watch_loop(void *context)
{
    struct chunkd *chunkd = context;
    struct chunk_store *store = chunkd->store;
    uint64_t inspected = 0, remembered_ms = clock_ms();
    while (bell_sleep(&chunkd->stopping, next_tick(chunkd))) {
        chunkd->watching_since_ms = clock_ms();
        chunk_store_probe(store);
        inspected = inspect_some(store, inspected);
        if (store->joined.stopped && clock_ms() - remembered_ms >= REMEMBER_MS) {
            struct error error;
            disk_set_remember(&store->disks, &error); /* a failure shows in the disk's state */
            remembered_ms = clock_ms();
        }
        chunkd->watching_since_ms = 0;
    }
    return NULL;
}

bool patrol_is_stuck(const struct chunkd *chunkd)
{
    uint64_t since_ms = chunkd->watching_since_ms;
    return since_ms && clock_ms() - since_ms >= chunkd->settings->disk_timeout_ms;
}

static uint64_t wall_ms(void)
{
    struct timespec now = clock_wall();
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

/* Each chunk's share of the interval is its share of the bytes. */
static uint64_t share_ms(const struct chunkd *chunkd, const struct stored_chunk *chunk)
{
    const struct disk_set *disks = &chunkd->store->disks;
    double size = (double)chunk_file_offset(chunk->slices), total = 0;
    for (size_t i = 0; i < disks->count; i++)
        total += (double)disks->disks[i].used;
    return (uint64_t)((double)chunkd->scrub_interval_ms * size / MAX(total, size));
}

/* Checks the next chunk if it is due. Returns the time, on clock_ms, to look again. The place and
 * the wall time of the last check are stored, so restarts neither repeat nor put off the scrub. */
static uint64_t scrub_step(struct chunkd *chunkd, const struct caller *caller)
{
    struct disk_set *disks = &chunkd->store->disks;
    struct stored_chunk chunk;
    if (!chunkd->scrub_interval_ms ||
        !chunk_index_next(chunkd->store->index, disks->scrubbed_id, &chunk))
        return next_tick(chunkd);
    uint64_t now = wall_ms();
    if (disks->scrubbed_time == 0 || disks->scrubbed_time > now)
        disks->scrubbed_time = now;
    uint64_t due = disks->scrubbed_time + share_ms(chunkd, &chunk);
    if (due > now)
        return MIN(next_tick(chunkd), clock_ms() + (due - now));

    /* An open chunk may have gaps beyond its committed length; it is checked when it is sealed. */
    struct chunk_check check = {.id = chunk.label.id, .from_disk = true};
    if (chunk.label.kind == CHUNK_FILE_SEALED &&
        chunk_check_run(chunkd->store, &check, caller, NULL) == -EINTR)
        return 0;
    disks->scrubbed_id = chunk.label.id;
    disks->scrubbed_time = now;
    return clock_ms() + 1;
}

static void *scrub_loop(void *context)
{
    struct chunkd *chunkd = context;
    struct caller caller = bell_caller(&chunkd->stopping);
    machine_lower_priority();
    while (!chunkd->store->joined.stopped)
        if (!bell_sleep(&chunkd->stopping, next_tick(chunkd)))
            return NULL;
    chunk_store_tidy(chunkd->store, &caller);
    while (bell_sleep(&chunkd->stopping, scrub_step(chunkd, &caller)))
        continue;
    return NULL;
}

void patrol_start(struct patrol *patrol, struct chunkd *chunkd)
{
    INVARIANT(pthread_create(&patrol->watch, NULL, watch_loop, chunkd) == 0);
    INVARIANT(pthread_create(&patrol->scrub, NULL, scrub_loop, chunkd) == 0);
}

void patrol_join(struct patrol *patrol)
{
    pthread_join(patrol->watch, NULL);
    pthread_join(patrol->scrub, NULL);
}
