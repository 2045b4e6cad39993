#include "chunkd/store/chunk_writer.h"

#include <fcntl.h>
#include <unistd.h>

#include "common/env/clock.h"

enum {
    WRITE_OUT_SLICES = 256,
    SHORT_APPEND_SLICES = 4,
    PROMPT_SLICES = 64, /* longer appends give way to those of up to this many */
    PAD_FROM_SLICES = 64,
    PAD_SLICES_MAX = 256,
    PAD_PIECE_SLICES = 4,
    JOIN_WAIT_MS = 2000,
};

static bool is_short(const struct chunk_writer *writer)
{
    return writer->end - writer->first <= PROMPT_SLICES;
}

static int refuse_sealed(struct chunk_store *store, uint64_t id, struct error *error)
{
    struct stored_chunk chunk;
    if (chunk_index_get(store->index, id, &chunk) && chunk.label.kind == CHUNK_FILE_OPEN &&
        chunk.stopped_for_reader)
        return error_set(error, -E_OLD_READER,
                         CHUNK_FORMAT " takes no more appends: a mount of release 0.1.0 has read "
                                      "its end",
                         id);
    return error_set(error, -E_SEALED, CHUNK_FORMAT " takes no more appends", id);
}

static int create_chunk(struct chunk_writer *writer, uint64_t id, uint64_t bytes,
                        struct error *error)
{
    struct chunk_store *store = writer->store;
    if (tombstones_have(store->tombstones, id))
        return refuse_sealed(store, id, error);
    struct stored_chunk chunk = {.label = {id, CHUNK_FILE_OPEN, 0, false},
                                 .generation = ++store->serial};
    int code = disk_set_choose(&store->disks, writer->tier, bytes, false, &chunk.disk, error);
    if (code)
        return code;
    /* A file that was lost is not begun again, or a repeat of the first append could make a copy
     * that lacks later ones and does not know it. */
    if (tombstones_have(store->created, id)) {
        disk_release(chunk.disk, bytes);
        return refuse_sealed(store, id, error);
    }
    chunk_locks_turn_to(store->locks, id, chunk.disk);
    int fd = disk_create_file(chunk.disk, chunk.label);
    code = fd < 0 ? chunk_store_fault(store, chunk.disk, id, "create", fd, error)
                  : chunk_store_record(store, &chunk, NEWS_ROUTINE, NULL, error);
    if (code == 0) {
        writer->handle = handle_cache_add(store->handles, id, chunk.disk, fd, true);
        writer->promised = bytes;
        tombstones_add(store->created, id,
                       clock_ms() + writer->grant_life_ms + TOMBSTONE_MARGIN_MS);
        return 0;
    }
    if (fd >= 0)
        close(fd);
    disk_release(chunk.disk, bytes);
    return code;
}

static int claim_slices(struct chunk_writer *writer, uint64_t id, struct error *error)
{
    struct chunk_store *store = writer->store;
    uint64_t bytes = chunk_file_size(id, writer->end) - chunk_file_size(id, writer->first);
    struct stored_chunk chunk;
    int code;
    if (!chunk_index_get(store->index, id, &chunk))
        code = create_chunk(writer, id, bytes + chunk_file_size(id, 0), error);
    else if (!(writer->handle = handle_cache_find(store->handles, id)) || !writer->handle->growing)
        code = refuse_sealed(store, id, error);
    else if ((code = disk_promise_append(chunk.disk, bytes, error)) == 0)
        writer->promised = bytes;
    if (code == 0 && !range_set_add(&writer->handle->claimed, writer->first, writer->end))
        return error_set(error, -EEXIST,
                         "some of slices %u to %u of " CHUNK_FORMAT " were written before",
                         writer->first, writer->end - 1, id);
    return code;
}

int chunk_writer_begin(struct chunk_writer *writer, struct chunk_store *store, uint64_t id,
                       uint32_t first, uint32_t count, uint64_t grant_life_ms, struct error *error)
{
    INVARIANT(count > 0 && (uint64_t)first + count <= CHUNK_SLICES_MAX);
    /* The master may name a new server in a chain before that server has formatted its disks. */
    struct stored_chunk old;
    if (!store->joined.stopped && !chunk_index_get(store->index, id, &old) &&
        wakeup_sleep(&store->joined, clock_ms() + JOIN_WAIT_MS))
        return error_set(error, -EIO, "no master has accepted this chunkserver yet");
    writer->store = store;
    writer->first = writer->next = writer->unstarted = first;
    writer->end = first + count;
    writer->grant_life_ms = grant_life_ms;
    writer->stream.size = geometry_of(id).size;
    chunk_store_lock(store, id);
    int code = claim_slices(writer, id, error);
    chunk_store_unlock(store, id);
    if (code == -ENOSPC)
        wakeup_signal(&store->news);
    if (writer->handle)
        disk_turns_enter(&writer->handle->disk->turns, is_short(writer));
    return code;
}

void chunk_writer_note(struct chunk_writer *writer, struct bytes note)
{
    chunk_store_lock(writer->store, writer->handle->id);
    checksum_table_note(&writer->handle->checksums, writer->end, note);
    chunk_store_unlock(writer->store, writer->handle->id);
}

/* With the chunk's lock. A flush that does not lengthen the file has no metadata to commit, and is
 * much quicker. So a chunk that takes many short appends gets zeros ahead of every claimed slice.
 * That writes each block twice, which only pays while the appends are short on average. */
static void pad_ahead(const struct chunk_writer *writer)
{
    struct chunk_handle *handle = writer->handle;
    if (writer->end < PAD_FROM_SLICES || writer->end <= handle->padded_to ||
        writer->end > (handle->appends_written + 1) * SHORT_APPEND_SLICES ||
        disk_is_full(handle->disk))
        return;
    uint32_t from = range_set_end(&handle->claimed);
    handle->padded_to = MIN(from + MIN(from / 2, PAD_SLICES_MAX), CHUNK_SLICES_MAX);
    /* In small pieces, or the kernel caches them in large pages, which make each flush dearer. */
    static const uint8_t zeros[PAD_PIECE_SLICES * DISK_BLOCK];
    for (uint32_t at = from, run; at < handle->padded_to; at += run) {
        run = chunk_file_run(handle->id, at, MIN(PAD_PIECE_SLICES, handle->padded_to - at));
        if (chunk_file_write(handle->fd, zeros, (size_t)run * DISK_BLOCK,
                             chunk_file_offset(handle->id, at)))
            break; /* nothing depends on them */
    }
}

static int write_slices(struct chunk_writer *writer, const uint8_t *slices, uint32_t count,
                        struct error *error)
{
    struct chunk_handle *handle = writer->handle;
    struct geometry geometry = geometry_of(handle->id);
    if (count > writer->end - writer->next)
        return error_set(error, -EINVAL, "the body is longer than was declared");
    for (uint32_t i = 0; i < count; i++)
        if (!geometry_slice_is_intact(geometry, slices + (size_t)i * geometry.size, handle->id,
                                      writer->next + i))
            return error_set(error, -E_DAMAGED,
                             "slice %u of " CHUNK_FORMAT " arrived with a wrong checksum",
                             writer->next + i, handle->id);

    /* Under the lock, so that no write follows a seal's cut. */
    chunk_store_lock(writer->store, handle->id);
    int code = handle->growing ? chunk_file_write_slices(handle->fd, handle->id, slices,
                                                         writer->next, count, &handle->checksums)
                               : -E_SEALED;
    if (code == 0)
        pad_ahead(writer);
    chunk_store_unlock(writer->store, handle->id);
    if (code == -E_SEALED)
        return refuse_sealed(writer->store, handle->id, error);
    if (code)
        return chunk_store_fault(writer->store, handle->disk, handle->id, "write", code, error);
    writer->next += count;
    return 0;
}

/* In turns it may find a lost write, and so must not run beside a flush: see flush_file. */
static void write_out(struct chunk_writer *writer, uint32_t step)
{
    bool in_turns = step > 0;
    struct chunk_handle *handle = writer->handle;
    struct disk_call call;
    disk_call_begin(&handle->disk->timing, &call);
    if (in_turns)
        pthread_mutex_lock(&handle->flush_lock);
    int code =
        disk_write_out(handle->disk, handle->fd, handle->id, writer->unstarted, writer->next, step);
    if (code && !handle->flush_code)
        handle->flush_code = code;
    if (in_turns)
        pthread_mutex_unlock(&handle->flush_lock);
    disk_call_end(&call, in_turns ? (uint64_t)(writer->next - writer->unstarted) * DISK_BLOCK : 0);
    writer->unstarted = writer->next;
}

int chunk_writer_write(struct chunk_writer *writer, struct bytes piece, struct error *error)
{
    const uint8_t *slices;
    for (uint32_t count; (count = slice_stream_next(&writer->stream, &piece, &slices));) {
        int code = write_slices(writer, slices, count, error);
        if (code)
            return code;
    }
    uint32_t waiting = writer->next - writer->unstarted;
    uint32_t step = is_short(writer) ? 0 : disk_turns_step_slices(&writer->handle->disk->turns);
    if (step ? waiting >= step : waiting >= WRITE_OUT_SLICES && writer->next < writer->end)
        write_out(writer, step);
    return 0;
}

/* Under the lock, so that no write follows a seal. Without them the append is refused anyway. */
static int write_checksums(struct chunk_store *store, struct chunk_handle *handle)
{
    chunk_store_lock(store, handle->id);
    int code =
        handle->growing ? checksum_table_write(&handle->checksums, handle->fd, handle->id) : 0;
    chunk_store_unlock(store, handle->id);
    return code;
}

/* One flush at a time, which serves every append that was written before it began. The kernel
 * reports a lost write to one flush only, so a second one beside it could wrongly succeed. */
static int flush_file(struct chunk_store *store, struct chunk_handle *handle, bool timed)
{
    uint64_t mine = ++handle->appends_written;
    pthread_mutex_lock(&handle->flush_lock);
    if (handle->appends_flushed < mine && !handle->flush_code) {
        uint64_t covered = handle->appends_written;
        bool name_is_new = handle->appends_flushed == 0;
        handle->flush_code = write_checksums(store, handle);
        uint64_t began_us = metrics_now_us();
        if (!handle->flush_code &&
            (fdatasync(handle->fd) < 0 || (name_is_new && fsync(handle->disk->chunks_fd) < 0)))
            handle->flush_code = -errno;
        if (timed)
            disk_turns_note_flush(&handle->disk->turns, metrics_now_us() - began_us);
        if (!handle->flush_code)
            handle->appends_flushed = covered;
    }
    int code = handle->appends_flushed >= mine ? 0 : handle->flush_code;
    pthread_mutex_unlock(&handle->flush_lock);
    return code;
}

static int record_flush(struct chunk_writer *writer, int flush_code, struct error *error)
{
    struct chunk_store *store = writer->store;
    struct chunk_handle *handle = writer->handle;
    struct stored_chunk chunk;
    bool growing = handle->growing && chunk_index_get(store->index, handle->id, &chunk);
    if (flush_code) {
        if (growing) {
            handle_cache_drop(store->handles, handle->id);
            posix_fadvise(handle->fd, 0, 0, POSIX_FADV_DONTNEED);
            chunk.doubtful = true;
            chunk_store_record(store, &chunk, NEWS_NONE, NULL, NULL);
        }
        return chunk_store_fault(store, handle->disk, handle->id, "flush", flush_code, error);
    }
    if (!growing)
        return refuse_sealed(store, handle->id, error);
    range_set_add(&handle->acknowledged, writer->first, writer->end);
    chunk.slices = MAX(chunk.slices, writer->end);
    return chunk_store_record(store, &chunk, NEWS_ROUTINE, NULL, error);
}

static void release_room(struct chunk_writer *writer)
{
    if (writer->promised)
        disk_release(writer->handle->disk, writer->promised);
    writer->promised = 0;
}

int chunk_writer_flush(struct chunk_writer *writer, struct error *error)
{
    if (writer->next != writer->end || writer->stream.held)
        return error_set(error, -EINVAL, "the body is not as long as was declared");
    uint64_t id = writer->handle->id;
    uint64_t began_us = metrics_now_us();
    struct disk_call call;
    disk_call_begin(&writer->handle->disk->timing, &call);
    int code = flush_file(writer->store, writer->handle, is_short(writer));
    disk_call_end(&call, writer->promised);
    histogram_add_since(&writer->store->flushes, began_us);
    chunk_store_lock(writer->store, id);
    code = record_flush(writer, code, error);
    chunk_store_unlock(writer->store, id);
    release_room(writer);
    return code;
}

uint32_t chunk_writer_confirm(struct chunk_writer *writer)
{
    struct chunk_handle *handle = writer->handle;
    chunk_store_lock(writer->store, handle->id);
    range_set_add(&handle->confirmed, writer->first, writer->end);
    uint32_t slices = range_set_first_gap(&handle->confirmed);
    chunk_store_unlock(writer->store, handle->id);
    return slices;
}

void chunk_writer_end(struct chunk_writer *writer)
{
    release_room(writer);
    if (writer->handle)
        disk_turns_leave(&writer->handle->disk->turns, is_short(writer));
    chunk_handle_release(writer->handle);
    writer->handle = NULL;
}
