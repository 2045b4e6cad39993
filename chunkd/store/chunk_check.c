#include "chunkd/store/chunk_check.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "chunkd/store/payload_hash.h"
#include "common/env/clock.h"

enum {
    BATCH_SLICES = 128,
    QUIET_MS = 100,    /* after a read or an append, until the server counts as idle */
    YIELD_FACTOR = 19, /* a check that yields takes a twentieth of the time */
    YIELD_US_MAX = 20000,
};

_Static_assert(GROUP_SLICES % BATCH_SLICES == 0, "direct I/O reads a batch in one piece");

struct scan {
    struct stored_chunk chunk; /* with the damage that this scan has found */
    int fd;
    uint32_t slices; /* to read */
    uint64_t size;
};

static void add_damage(struct stored_chunk *chunk, uint32_t slice)
{
    uint8_t count = chunk->damaged_count;
    if (count < DAMAGED_KEPT && (count == 0 || chunk->damaged[count - 1] < slice))
        chunk->damaged[chunk->damaged_count++] = slice;
}

/* Where there is no direct I/O, dropping the cached pages comes close. */
static void bypass_cache(int fd)
{
    _Alignas(DISK_BLOCK) uint8_t block[DISK_BLOCK];
    int flags = fcntl(fd, F_GETFL);
    if (fcntl(fd, F_SETFL, flags | O_DIRECT) == 0 &&
        chunk_file_read(fd, block, sizeof block, 0) != -EINVAL)
        return;
    fcntl(fd, F_SETFL, flags);
    posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
}

static int begin_scan(struct chunk_store *store, uint64_t id, struct scan *scan,
                      struct error *error)
{
    int code = chunk_store_refresh(store, id, &scan->chunk, &scan->size, error);
    if (code == -ENOENT)
        chunk_index_remove(store->index, id);
    if (code)
        return code;
    scan->fd = chunk_store_open_file(store, id, O_RDONLY, &scan->chunk, error);
    if (scan->fd < 0)
        return scan->fd;
    struct chunk_handle *handle = handle_cache_find(store->handles, id);
    bool growing = handle && handle->growing;
    scan->slices = growing ? range_set_first_gap(&handle->acknowledged) : scan->chunk.slices;
    if (scan->chunk.label.kind == CHUNK_FILE_SEALED)
        scan->slices = MIN(scan->slices, scan->chunk.label.number);
    scan->chunk.damaged_count = 0;
    chunk_handle_release(handle);
    if (!growing) /* someone may have put another file in its place */
        handle_cache_drop(store->handles, id);
    return 0;
}

/* What is missing or cannot be read is zeroed, so that it fails its checksum. Bad checksum blocks
 * count as damage to the first slice after them. */
static void read_batch(struct scan *scan, uint8_t *buffer, uint32_t first)
{
    struct chunk_label label = scan->chunk.label;
    size_t size = geometry_of(label.id).size;
    uint32_t count = MIN(BATCH_SLICES, scan->slices - first);
    struct disk_call call;
    disk_call_begin(&scan->chunk.disk->timing, &call);
    if (label.kind == CHUNK_FILE_SEALED && first % GROUP_SLICES == 0 &&
        !checksum_blocks_are_settled(scan->fd, label.id, first))
        add_damage(&scan->chunk, first);
    uint32_t got = chunk_file_read_slices(scan->fd, label.id, buffer, first, count, NULL);
    disk_call_end(&call, (uint64_t)got * DISK_BLOCK);
    memset(buffer + got * size, 0, (count - got) * size);
}

/* A low priority does not do it: cores share their caches and their memory, and the scheduler
 * lets a thread that has got a core keep it for a while. `*since_us` is when the last pause ended.
 */
static void yield(const struct chunk_store *store, const struct chunk_check *check,
                  uint64_t *since_us)
{
    uint64_t worked_us = metrics_now_us() - *since_us, now_ms = clock_ms();
    if (now_ms < check->yield_until_ms && now_ms < store->served_ms + QUIET_MS)
        g_usleep(MIN(worked_us * YIELD_FACTOR, YIELD_US_MAX));
    *since_us = metrics_now_us();
}

static int read_all(struct chunk_store *store, struct scan *scan, struct chunk_check *check,
                    const struct caller *caller)
{
    struct stored_chunk *chunk = &scan->chunk;
    struct geometry geometry = geometry_of(chunk->label.id);
    uint8_t *buffer =
        g_aligned_alloc(BATCH_SLICES + 1, DISK_BLOCK, DISK_BLOCK); /* with checksums */
    chunk_file_build_header(buffer + DISK_BLOCK, store->disks.cluster, chunk->label.id);
    struct disk_call call;
    disk_call_begin(&chunk->disk->timing, &call);
    if (check->from_disk || chunk->doubtful)
        bypass_cache(scan->fd);
    ssize_t length = chunk_file_read(scan->fd, buffer, DISK_BLOCK, 0);
    disk_call_end(&call, DISK_BLOCK);
    if (length != DISK_BLOCK || memcmp(buffer, buffer + DISK_BLOCK, DISK_BLOCK) != 0)
        add_damage(chunk, 0);

    EVP_MD_CTX *hash = payload_hash_new();
    uint64_t since_us = metrics_now_us();
    int code = 0;
    for (uint32_t i = 0; i < scan->slices && chunk->damaged_count < DAMAGED_KEPT; i++) {
        if (i % BATCH_SLICES == 0) {
            if ((code = caller_check(caller)))
                break;
            yield(store, check, &since_us);
            read_batch(scan, buffer, i);
        }
        const uint8_t *slice = buffer + (size_t)(i % BATCH_SLICES) * geometry.size;
        if (!geometry_slice_is_intact(geometry, slice, chunk->label.id, i))
            add_damage(chunk, i);
        payload_hash_add(hash, slice, geometry.payload);
    }
    payload_hash_finish(hash, check->sha256);
    g_aligned_free(buffer);
    if (chunk->label.kind == CHUNK_FILE_SEALED &&
        scan->size != chunk_file_size(chunk->label.id, chunk->label.number))
        add_damage(chunk, scan->slices);
    return code;
}

/* The mark is in the file's name, so it outlasts restarts of this server and of the master. */
static int record_sound(struct chunk_store *store, struct stored_chunk *chunk,
                        const struct chunk_check *check, struct error *error)
{
    struct chunk_label *label = &chunk->label;
    if (label->kind != CHUNK_FILE_SEALED)
        return chunk_store_record(store, chunk, NEWS_ROUTINE, NULL, error);
    bool different = label->different;
    if (check->expected.length == SHA256_SIZE && check->slices == label->number)
        different = memcmp(check->expected.data, check->sha256, SHA256_SIZE) != 0;
    if (different == label->different)
        return chunk_store_record(store, chunk, NEWS_ROUTINE, check->sha256, error);

    struct chunk_name old = chunk_file_name(*label);
    int folder = chunk->disk->chunks_fd;
    label->different = different;
    handle_cache_drop(store->handles, label->id);
    if (renameat(folder, old.text, folder, chunk_file_name(*label).text) < 0 || fsync(folder) < 0) {
        /* The master must still hear of the SHA-256. */
        chunk_store_fault(store, chunk->disk, label->id, "mark", -errno, NULL);
        if (faccessat(folder, old.text, F_OK, 0) == 0)
            label->different = !different;
    }
    return chunk_store_record(store, chunk, NEWS_URGENT, check->sha256, error);
}

/* -EAGAIN if the file that was read is no longer the chunk's. */
static int record_scan(struct chunk_store *store, const struct stored_chunk *scanned,
                       const struct chunk_check *check, struct error *error)
{
    uint64_t id = scanned->label.id;
    struct stored_chunk chunk;
    if (!chunk_index_get(store->index, id, &chunk) || chunk.generation != scanned->generation)
        return -EAGAIN;
    bool was_sound = chunk.damaged_count == 0;
    chunk.damaged_count = scanned->damaged_count;
    memcpy(chunk.damaged, scanned->damaged, sizeof chunk.damaged);
    if (chunk.damaged_count == 0)
        return record_sound(store, &chunk, check, error);
    if (chunk_store_refuse_newer(store, &chunk, error))
        return -EIO;
    if (was_sound) {
        counter_add(&store->damage_found, 1);
        log_warning(CHUNK_FORMAT " in %s is damaged at slice %u", id, chunk.disk->path,
                    chunk.damaged[0]);
    }
    chunk_store_record(store, &chunk, NEWS_URGENT, NULL, NULL);
    return error_set(error, -E_DAMAGED, CHUNK_FORMAT " is damaged at slice %u", id,
                     chunk.damaged[0]);
}

int chunk_check_run(struct chunk_store *store, struct chunk_check *check,
                    const struct caller *caller, struct error *error)
{
    int code;
    do {
        struct scan scan = {0};
        chunk_store_lock(store, check->id);
        code = begin_scan(store, check->id, &scan, error);
        chunk_store_unlock(store, check->id);
        if (code)
            return code;
        code = read_all(store, &scan, check, caller);
        close(scan.fd);
        if (code)
            return error_set(error, code, "the check of " CHUNK_FORMAT " was stopped", check->id);
        counter_add(&store->checked_bytes, (uint64_t)scan.slices * DISK_BLOCK);
        chunk_store_lock(store, check->id);
        code = record_scan(store, &scan.chunk, check, error);
        chunk_store_unlock(store, check->id);
    } while (code == -EAGAIN);
    return code;
}
