#include "chunkd/jobs/disk_mover.h"

#include "chunkd/store/chunk_check.h"
#include "chunkd/store/chunk_draft.h"
#include "common/env/clock.h"
#include "common/env/thread.h"

enum {
    BATCH_SLICES = 128,
    IDLE_TICKS = 2,
    SEARCH_CHUNKS = 4096, /* that one step looks at */
    SEARCH_PAUSE_MS = 50,
    APART_PERCENT = 20, /* of a disk's space: the fills that are evened out differ by more */
    RATE_SHARE = 2,     /* of repair_rate */
};

/* What others keep on a disk is not space that it has. */
static double fill_with(struct disk *disk, int64_t bytes)
{
    double used = (double)disk->used;
    return (used + (double)bytes) / MAX(used + (double)disk_room(disk, false), 1);
}

/* `tier` is as in a job. */
static struct disk *find_emptiest(struct disk_set *set, uint32_t tier, uint64_t bytes)
{
    struct disk *best = NULL;
    for (struct disk *disk = set->disks; disk < set->disks + set->count; disk++)
        if (disk_is_writable(disk) && !disk->shunned && disk_room(disk, false) >= bytes &&
            (!tier || disk->tier == tier - 1) &&
            (!best || fill_with(disk, (int64_t)bytes) < fill_with(best, (int64_t)bytes)))
            best = disk;
    return best;
}

/* Only a disk that must be emptied gives chunks to another tier. */
static struct disk *find_taker(struct disk_set *set, const struct disk *from, uint64_t bytes)
{
    struct disk *to = find_emptiest(set, from->tier + 1, bytes);
    return to || !disk_is_leaving(from) ? to : find_emptiest(set, 0, bytes);
}

static bool should_give(struct disk *from, struct disk *to, uint64_t bytes)
{
    if (!to || from->state != DISK_SERVING || from->chunks == 0)
        return false;
    return disk_is_leaving(from) ||
           (!from->shunned && fill_with(from, 0) - fill_with(to, 0) > APART_PERCENT / 100.0 &&
            fill_with(from, -(int64_t)bytes) >= fill_with(to, (int64_t)bytes));
}

static int pour(const struct chunk_handle *handle, uint32_t slices, struct chunk_draft *draft,
                const struct caller *caller, struct error *error)
{
    struct geometry geometry = geometry_of(handle->id);
    g_autofree uint8_t *batch = g_malloc((size_t)BATCH_SLICES * geometry.size);
    int code = 0;
    for (uint32_t i = 0, held = 0; i < slices && code == 0; i++) {
        if (i % BATCH_SLICES == 0) {
            if (caller_check(caller))
                return error_set(error, -EINTR, "the move was stopped");
            struct disk_call call;
            disk_call_begin(&handle->disk->timing, &call);
            held = chunk_file_read_slices(handle->fd, handle->id, batch, i,
                                          MIN(BATCH_SLICES, slices - i), NULL);
            disk_call_end(&call, (uint64_t)held * DISK_BLOCK);
        }
        const uint8_t *slice = batch + (size_t)(i % BATCH_SLICES) * geometry.size;
        code = i % BATCH_SLICES < held && geometry_slice_is_intact(geometry, slice, handle->id, i)
                   ? chunk_draft_write(draft, slice, geometry.payload, error)
                   : error_set(error, -E_DAMAGED, CHUNK_FORMAT " is damaged at slice %u",
                               handle->id, i);
    }
    return code;
}

static int move(struct chunk_store *store, const struct stored_chunk *copy, uint32_t slices,
                struct disk *to, const struct caller *caller, struct error *error)
{
    struct chunk_handle *handle = NULL;
    struct chunk_draft *draft = NULL;
    int code = chunk_store_find(store, copy->label.id, &handle, error);
    if (code == 0)
        code = chunk_draft_begin_move(store, copy, slices, to, &draft, error);
    if (code == 0)
        code = pour(handle, slices, draft, caller, error);
    if (code == 0)
        code = chunk_draft_install(draft, (struct bytes){0}, error);
    chunk_draft_free(draft);
    chunk_handle_release(handle);
    return code;
}

int disk_mover_seal(struct chunk_store *store, uint64_t id, uint32_t slices,
                    const struct caller *caller, struct error *error)
{
    struct stored_chunk copy;
    struct disk *to = chunk_index_get(store->index, id, &copy)
                          ? find_taker(&store->disks, copy.disk, chunk_file_size(id, slices))
                          : NULL;
    if (!to)
        return error_set(error, -EROFS, "its disk is read-only, and no other has room");
    return move(store, &copy, slices, to, caller, error);
}

int disk_mover_shift(struct chunk_store *store, const struct job *job, const struct caller *caller,
                     struct error *error)
{
    struct stored_chunk copy;
    if (!chunk_index_get(store->index, job->chunk, &copy))
        return error_set(error, -ENOENT, CHUNK_FORMAT " is not here", job->chunk);
    if (copy.label.kind != CHUNK_FILE_SEALED || copy.label.different || copy.damaged_count)
        return error_set(error, -E_DAMAGED, CHUNK_FORMAT " is not sealed and sound", job->chunk);
    if (copy.disk->tier == job->tier - 1)
        return 0;
    struct disk *to =
        find_emptiest(&store->disks, job->tier, chunk_file_size(job->chunk, copy.slices));
    return to ? move(store, &copy, copy.label.number, to, caller, error)
              : error_set(error, -ENOSPC, "no disk of that tier has room");
}

static bool has_work(struct disk_set *set)
{
    for (size_t i = 0; i < set->count; i++)
        if (should_give(&set->disks[i], find_taker(set, &set->disks[i], DISK_BLOCK), 0) ||
            (disk_is_leaving(&set->disks[i]) && set->disks[i].chunks > 0))
            return true;
    return false;
}

/* Moves one chunk at most, and returns how long to rest. An open or damaged one is left to the
 * master, whose jobs seal and mend it onto a disk that is writable. */
static uint64_t step(struct disk_mover *mover, const struct caller *caller)
{
    struct chunk_store *store = mover->server->store;
    uint64_t rate = mover->server->repair_rate / RATE_SHARE;
    uint64_t idle_ms = IDLE_TICKS * disk_orders_tick_ms(mover->orders);
    if (!store->joined.stopped || !has_work(&store->disks))
        return idle_ms;
    for (int i = 0; i < SEARCH_CHUNKS; i++) {
        struct stored_chunk copy;
        bool more =
            chunk_index_next(store->index, mover->cursor, &copy) && copy.label.id > mover->cursor;
        mover->cursor = more ? copy.label.id : 0;
        if (!more)
            return idle_ms;
        uint64_t bytes = chunk_file_size(copy.label.id, copy.slices);
        struct disk *to = find_taker(&store->disks, copy.disk, bytes);
        bool movable = copy.label.kind == CHUNK_FILE_SEALED && !copy.label.different &&
                       !copy.damaged_count && should_give(copy.disk, to, bytes);
        bool leaving = disk_is_leaving(copy.disk);
        if (leaving && !movable)
            chunk_index_hand_over(store->index, copy.label.id, copy.disk);
        if (!movable || (mover->server->hurried && !leaving))
            continue;
        if (move(store, &copy, copy.label.number, to, caller, NULL) == -E_DAMAGED)
            chunk_check_run(store, &(struct chunk_check){.id = copy.label.id}, caller, NULL);
        return rate ? bytes * 1000 / rate : 0;
    }
    return SEARCH_PAUSE_MS;
}

static void *run(void *context)
{
    struct disk_mover *mover = context;
    struct caller caller = wakeup_caller(mover->server->stopping);
    machine_lower_priority();
    for (uint64_t rest_ms = 0; wakeup_sleep(mover->server->stopping, clock_ms() + rest_ms);)
        rest_ms = step(mover, &caller);
    return NULL;
}

void disk_mover_start(struct disk_mover *mover)
{
    thread_start(&mover->thread, run, mover);
}

void disk_mover_join(struct disk_mover *mover)
{
    pthread_join(mover->thread, NULL);
}
