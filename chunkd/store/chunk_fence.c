#include "chunkd/store/chunk_fence.h"

#include <fcntl.h>
#include <unistd.h>

static bool has_disk_out(const struct chunk_store *store)
{
    for (size_t i = 0; i < store->disks.count; i++)
        if (disk_is_out(&store->disks.disks[i]) && store->disks.disks[i].state != DISK_REMOVED)
            return true;
    return false;
}

static bool is_intact(int fd, uint64_t id, uint32_t index)
{
    uint8_t slice[SLICE_SIZE_MAX];
    return chunk_file_read_slices(fd, id, slice, index, 1, NULL) == 1 &&
           geometry_slice_is_intact(geometry_of(id), slice, id, index);
}

int chunk_fence(struct chunk_store *store, uint64_t id, uint32_t from, struct stored_note *note,
                uint32_t *slices, struct error *error)
{
    struct stored_chunk chunk;
    uint64_t size;
    chunk_store_lock(store, id);
    handle_cache_drop(store->handles, id);
    int code = chunk_store_refresh(store, id, &chunk, &size, error);
    int fd = code ? code : chunk_store_open_file(store, id, O_RDONLY, &chunk, error);
    chunk_store_unlock(store, id);
    if (fd == -ENOENT && has_disk_out(store))
        return error_set(error, -EIO, CHUNK_FORMAT " may be on a disk that is out of service", id);
    if (fd < 0)
        return fd;

    /* A process that was killed may have left slices that are only in the page cache. */
    if (chunk.inherited && !chunk.disk->read_only && fdatasync(fd) < 0)
        code = chunk_store_fault(store, chunk.disk, id, "flush", -errno, error);
    if (code == 0 && !checksum_blocks_find_note(fd, id, chunk.slices, note))
        code = error_set(error, -EIO, "cannot read the checksums of " CHUNK_FORMAT, id);
    *slices = MIN(from, chunk.slices);
    while (code == 0 && *slices < MIN(note->end, chunk.slices) && is_intact(fd, id, *slices))
        ++*slices;
    close(fd);
    return code;
}
