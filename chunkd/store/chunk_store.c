#include "chunkd/store/chunk_store.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/env/clock.h"

static bool take_lock(struct chunk_store *store, uint64_t id, bool wait)
{
    struct stored_chunk chunk;
    bool taken = chunk_locks_take(store->locks, id, wait);
    if (taken && chunk_index_get(store->index, id, &chunk))
        chunk_locks_turn_to(store->locks, id, chunk.disk);
    return taken;
}

void chunk_store_lock(struct chunk_store *store, uint64_t id)
{
    take_lock(store, id, true);
}

void chunk_store_unlock(struct chunk_store *store, uint64_t id)
{
    chunk_locks_give_back(store->locks, id);
}

struct disk *chunk_store_disk_of(struct chunk_store *store, uint64_t id)
{
    struct stored_chunk chunk;
    struct disk *disk = chunk_locks_disk(store->locks, id);
    return disk || !chunk_index_get(store->index, id, &chunk) ? disk : chunk.disk;
}

static void forget_disk(struct chunk_store *store, struct disk *disk)
{
    chunk_index_remove_disk(store->index, disk);
    handle_cache_drop_disk(store->handles, disk);
}

void chunk_store_take_out(struct chunk_store *store, struct disk *disk, enum disk_state state,
                          const char *reason)
{
    disk_take_out(disk, state, reason);
    forget_disk(store, disk);
}

void chunk_store_close_disk(struct chunk_store *store, struct disk *disk)
{
    forget_disk(store, disk);
    disk_try_closing(disk);
    wakeup_signal(&store->news);
}

int chunk_store_fault(struct chunk_store *store, struct disk *disk, uint64_t id, const char *verb,
                      int code, struct error *error)
{
    struct error cause;
    error_set(&cause, code, "cannot %s " CHUNK_FORMAT " in %s: %s", verb, id, disk->path,
              g_strerror(-code));
    bool full = code == -ENOSPC || code == -EDQUOT;
    if (full) {
        disk_found_full(disk);
        wakeup_signal(&store->news);
    } else if (code == -EROFS) {
        disk_found_read_only(disk);
        wakeup_signal(&store->news);
        return error_set(error, -EROFS, "%s", cause.message);
    } else if (disk_set_error_is_fatal(code)) {
        chunk_store_take_out(store, disk, DISK_FAILED, cause.message);
    } else {
        log_error("%s", cause.message);
    }
    return error_set(error, full ? -ENOSPC : -EIO, "%s", cause.message);
}

int chunk_store_refuse_newer(struct chunk_store *store, const struct stored_chunk *file,
                             struct error *error)
{
    uint32_t format = chunk_file_format(file->disk->chunks_fd, file->label);
    if (format <= STORE_FORMAT)
        return 0;
    struct error cause;
    error_set(&cause, -EIO,
              CHUNK_FORMAT " was written by a newer gfsfs: it has format %u, and this release "
                           "knows %d; upgrade gfsfs",
              file->label.id, format, STORE_FORMAT);
    chunk_store_take_out(store, file->disk, DISK_FAILED, cause.message);
    return error_set(error, -EIO, "%s", cause.message);
}

void chunk_store_probe(struct chunk_store *store, struct disk *disk)
{
    struct error error;
    struct disk_call call;
    bool was_full = disk_is_full(disk);
    disk_call_begin(&disk->timing, &call);
    int code = disk_is_out(disk) ? 0 : disk_probe(disk, &error);
    disk_call_end(&call, 0);
    if (code)
        chunk_store_take_out(store, disk, DISK_FAILED, error.message);
    else if (disk->state == DISK_FAILED && disk->chunks)
        forget_disk(store, disk);
    else if (was_full != disk_is_full(disk))
        wakeup_signal(&store->news);
}

int chunk_store_record(struct chunk_store *store, const struct stored_chunk *chunk, enum news news,
                       const uint8_t *sha256, struct error *error)
{
    if (chunk_index_put(store->index, chunk, news, sha256))
        return 0;
    return error_set(error, -EIO, "disk %s is out of service", chunk->disk->path);
}

static int not_here(uint64_t id, struct error *error)
{
    return error_set(error, -ENOENT, CHUNK_FORMAT " is not on this server", id);
}

static void forget(struct chunk_store *store, uint64_t id)
{
    handle_cache_drop(store->handles, id);
    chunk_index_remove(store->index, id);
}

/* Explains the errno of a call that was given the name of a chunk's file. */
static int name_failed(struct chunk_store *store, const struct stored_chunk *chunk,
                       struct error *error)
{
    int code = -errno;
    uint64_t id = chunk->label.id;
    if (code != -ENOENT && !disk_set_error_is_fatal(code))
        return chunk_store_fault(store, chunk->disk, id, "open", code, error);
    /* One unreadable inode costs its chunk, not the disk. */
    log_warning("the file of " CHUNK_FORMAT " in %s is lost: %s", id, chunk->disk->path,
                g_strerror(-code));
    forget(store, id);
    return not_here(id, error);
}

int chunk_store_open_file(struct chunk_store *store, uint64_t id, int flags,
                          struct stored_chunk *chunk, struct error *error)
{
    if (!chunk_index_get(store->index, id, chunk))
        return not_here(id, error);
    struct chunk_name name = chunk_file_name(chunk->label);
    int fd = openat(chunk->disk->chunks_fd, name.text, flags | O_CLOEXEC | O_NOATIME);
    if (fd < 0 && errno == EPERM) /* O_NOATIME is only for the file's owner */
        fd = openat(chunk->disk->chunks_fd, name.text, flags | O_CLOEXEC);
    return fd < 0 ? name_failed(store, chunk, error) : fd;
}

int chunk_store_find(struct chunk_store *store, uint64_t id, struct chunk_handle **handle,
                     struct error *error)
{
    *handle = handle_cache_find(store->handles, id);
    counter_add(*handle ? &store->handle_hits : &store->handle_misses, 1);
    if (*handle)
        return 0;
    /* The lock of a chunk that has gone with a hung disk may never be free again. */
    struct stored_chunk chunk;
    if (!chunk_index_get(store->index, id, &chunk))
        return not_here(id, error);
    int fd = 0;
    chunk_store_lock(store, id);
    if (!(*handle = handle_cache_find(store->handles, id))) {
        fd = chunk_store_open_file(store, id, O_RDONLY, &chunk, error);
        if (fd >= 0 && chunk.label.different) {
            close(fd);
            fd = error_set(error, -E_DAMAGED, CHUNK_FORMAT " has the wrong SHA-256 here", id);
        }
        if (fd >= 0)
            *handle = handle_cache_add(store->handles, id, chunk.disk, fd, false);
    }
    chunk_store_unlock(store, id);
    return MIN(fd, 0);
}

void chunk_handle_read(const struct chunk_handle *handle, uint32_t first, uint32_t count,
                       uint8_t *payload, bool *have, bool *unreadable)
{
    struct geometry geometry = geometry_of(handle->id);
    g_autofree uint8_t *slices = g_malloc((size_t)count * geometry.size);
    struct disk_call call;
    disk_call_begin(&handle->disk->timing, &call);
    uint32_t held =
        chunk_file_read_slices(handle->fd, handle->id, slices, first, count, unreadable);
    disk_call_end(&call, (uint64_t)held * DISK_BLOCK);
    for (uint32_t i = 0; i < held; i++) {
        const uint8_t *slice = slices + (size_t)i * geometry.size;
        have[i] = geometry_slice_is_intact(geometry, slice, handle->id, first + i);
        if (have[i])
            memcpy(payload + geometry_bytes(geometry, i), slice, geometry.payload);
    }
}

int chunk_store_refresh(struct chunk_store *store, uint64_t id, struct stored_chunk *chunk,
                        uint64_t *size, struct error *error)
{
    if (!chunk_index_get(store->index, id, chunk))
        return not_here(id, error);
    struct stat status;
    if (fstatat(chunk->disk->chunks_fd, chunk_file_name(chunk->label).text, &status, 0) < 0)
        return name_failed(store, chunk, error);
    *size = (uint64_t)status.st_size;

    /* An open file may be longer than its entry: appends are under way, or have failed. */
    bool sealed = chunk->label.kind == CHUNK_FILE_SEALED;
    uint32_t expected = sealed ? chunk->label.number : chunk->slices;
    uint32_t held = chunk_file_slices_in(id, *size);
    bool wrong = sealed ? *size != chunk_file_size(id, expected) : held < expected;
    uint32_t first_wrong = MIN(held, expected);
    /* A sealed copy with too many slices is one that the master has cut. */
    held = sealed && *size > chunk_file_size(id, expected) ? MAX(held, expected + 1) : first_wrong;
    if (held == chunk->slices && (!wrong || chunk->damaged_count))
        return 0;
    if (wrong)
        log_warning("the file of " CHUNK_FORMAT " in %s has %" PRIu64 " bytes, not %" PRIu64, id,
                    chunk->disk->path, *size, chunk_file_size(id, expected));
    handle_cache_drop(store->handles, id);
    chunk->slices = held;
    chunk->damaged[0] = first_wrong;
    chunk->damaged_count = 1;
    chunk->generation = ++store->serial;
    return chunk_store_record(store, chunk, NEWS_URGENT, NULL, error);
}

void chunk_store_inspect(struct chunk_store *store, uint64_t id)
{
    struct stored_chunk chunk;
    uint64_t size;
    if (!take_lock(store, id, false))
        return;
    chunk_store_refresh(store, id, &chunk, &size, NULL);
    chunk_store_unlock(store, id);
}

int chunk_store_cut(struct chunk_store *store, uint64_t id, uint32_t slices, struct error *error)
{
    struct stored_chunk chunk;
    int fd = chunk_store_open_file(store, id, O_WRONLY, &chunk, error);
    if (fd < 0)
        return fd;
    int code = 0;
    if (ftruncate(fd, (off_t)chunk_file_size(id, slices)) < 0 || fdatasync(fd) < 0)
        code = chunk_store_fault(store, chunk.disk, id, "cut", -errno, error);
    close(fd);
    return code;
}

void chunk_store_close_to_appends(struct chunk_store *store, uint64_t id, uint64_t grant_life_ms)
{
    /* A sealed copy got its tombstone when it was made, or is older than any grant for this run. */
    struct stored_chunk chunk;
    if (!chunk_index_get(store->index, id, &chunk) || chunk.label.kind != CHUNK_FILE_SEALED)
        tombstones_add(store->tombstones, id, clock_ms() + grant_life_ms + TOMBSTONE_MARGIN_MS);
}

static int settle(struct chunk_store *store, uint64_t id, uint32_t slices, struct error *error)
{
    if (!geometry_of(id).sum_blocks)
        return 0;
    struct stored_chunk chunk;
    int fd = chunk_store_open_file(store, id, O_RDWR, &chunk, error);
    if (fd < 0)
        return fd;
    int code = checksum_blocks_settle(fd, id, slices);
    close(fd);
    return code ? chunk_store_fault(store, chunk.disk, id, "seal", code, error) : 0;
}

static int seal_locked(struct chunk_store *store, uint64_t id, uint32_t slices, struct error *error)
{
    handle_cache_drop(store->handles, id);
    struct stored_chunk chunk;
    uint64_t size = 0;
    int code = chunk_store_refresh(store, id, &chunk, &size, error);
    if (code == 0)
        code = chunk_store_refuse_newer(store, &chunk, error);
    if (code)
        return code;
    if (chunk.slices < slices) {
        chunk.end_is_known = true;
        chunk.end = slices;
        chunk_store_record(store, &chunk, NEWS_URGENT, NULL, NULL);
        return error_set(error, -E_DAMAGED, CHUNK_FORMAT " has %u slices here, not %u", id,
                         chunk.slices, slices);
    }
    if (chunk.disk->read_only && chunk.label.kind == CHUNK_FILE_SEALED &&
        chunk.label.number == slices)
        return chunk_store_record(store, &chunk, NEWS_URGENT, NULL, error);
    if (chunk.disk->read_only)
        return error_set(error, -EROFS, "disk %s is read-only", chunk.disk->path);
    if (size != chunk_file_size(id, slices) && (code = chunk_store_cut(store, id, slices, error)))
        return code;
    if ((code = settle(store, id, slices, error)))
        return code;

    struct chunk_name old = chunk_file_name(chunk.label);
    chunk.label = (struct chunk_label){id, CHUNK_FILE_SEALED, slices, chunk.label.different};
    int folder = chunk.disk->chunks_fd;
    if (renameat(folder, old.text, folder, chunk_file_name(chunk.label).text) < 0)
        return chunk_store_fault(store, chunk.disk, id, "seal", -errno, error);
    chunk.slices = slices;
    chunk.torn = false;
    chunk.generation = ++store->serial;
    while (chunk.damaged_count && chunk.damaged[chunk.damaged_count - 1] >= slices)
        chunk.damaged_count--;
    return chunk_store_record(store, &chunk, NEWS_URGENT, NULL, error);
}

int chunk_store_seal(struct chunk_store *store, uint64_t id, uint32_t slices, struct error *error)
{
    chunk_store_lock(store, id);
    int code = seal_locked(store, id, slices, error);
    if (code == -ENOENT)
        chunk_index_remove(store->index, id);
    chunk_store_unlock(store, id);
    return code;
}

/* Not flushed: a file that a power cut brings back is reported, and deleted again. So is one that
 * stays on a read-only disk, after a restart. */
int chunk_store_delete(struct chunk_store *store, uint64_t id, struct error *error)
{
    struct stored_chunk chunk;
    chunk_store_lock(store, id);
    bool held = chunk_index_get(store->index, id, &chunk);
    int code = held ? chunk_store_refuse_newer(store, &chunk, error) : 0;
    if (held && code == 0 && !chunk.disk->read_only &&
        unlinkat(chunk.disk->chunks_fd, chunk_file_name(chunk.label).text, 0) < 0 &&
        errno != ENOENT)
        code = chunk_store_fault(store, chunk.disk, id, "delete", -errno, error);
    else
        forget(store, id);
    if (held && code == 0)
        disk_repay(chunk.disk, chunk_file_size(id, chunk.slices));
    chunk_store_unlock(store, id);
    return code;
}
