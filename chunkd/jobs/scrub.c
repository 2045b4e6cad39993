#include "chunkd/jobs/scrub.h"

#include "chunkd/base/machine.h"
#include "chunkd/store/chunk_check.h"
#include "common/env/clock.h"
#include "common/env/thread.h"

static uint64_t wall_ms(void)
{
    struct timespec now = clock_wall();
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

/* Each chunk's share of the interval is its share of the bytes. */
static uint64_t share_ms(const struct scrub *scrub, const struct stored_chunk *chunk)
{
    const struct disk_set *disks = &scrub->store->disks;
    double size = (double)chunk_file_size(chunk->label.id, chunk->slices), total = 0;
    for (size_t i = 0; i < disks->count; i++)
        total += (double)disks->disks[i].used;
    return (uint64_t)((double)scrub->orders->scrub_interval_ms * size / MAX(total, size));
}

/* Checks the next chunk if it is due. Returns the time, on clock_ms, to look again. The place and
 * the wall time of the last check are stored, so restarts neither repeat nor put off the scrub. */
static uint64_t scrub_step(struct scrub *scrub, const struct caller *caller)
{
    struct disk_set *disks = &scrub->store->disks;
    struct stored_chunk chunk;
    if (!scrub->orders->scrub_interval_ms ||
        !chunk_index_next(scrub->store->index, disks->scrubbed_id, &chunk))
        return disk_orders_next_tick(scrub->orders);
    uint64_t now = wall_ms();
    if (disks->scrubbed_time == 0 || disks->scrubbed_time > now)
        disks->scrubbed_time = now;
    uint64_t due = disks->scrubbed_time + share_ms(scrub, &chunk);
    if (due > now)
        return MIN(disk_orders_next_tick(scrub->orders), clock_ms() + (due - now));

    /* An open chunk may have gaps beyond its committed length; it is checked when it is sealed. */
    struct chunk_check check = {.id = chunk.label.id,
                                .from_disk = true,
                                .yield_until_ms = clock_ms() + share_ms(scrub, &chunk) / 2};
    if (chunk.label.kind == CHUNK_FILE_SEALED &&
        chunk_check_run(scrub->store, &check, caller, NULL) == -EINTR)
        return 0;
    disks->scrubbed_id = chunk.label.id;
    disks->scrubbed_time = now;
    return clock_ms() + 1;
}

static void *scrub_loop(void *context)
{
    struct scrub *scrub = context;
    struct caller caller = wakeup_caller(scrub->stopping);
    machine_lower_priority();
    while (!scrub->store->joined.stopped)
        if (!wakeup_sleep(scrub->stopping, disk_orders_next_tick(scrub->orders)))
            return NULL;
    do
        chunk_store_tidy(scrub->store, &caller);
    while (wakeup_sleep(scrub->stopping, scrub_step(scrub, &caller)));
    return NULL;
}

void scrub_start(struct scrub *scrub)
{
    thread_start(&scrub->thread, scrub_loop, scrub);
}

void scrub_join(struct scrub *scrub)
{
    pthread_join(scrub->thread, NULL);
}
