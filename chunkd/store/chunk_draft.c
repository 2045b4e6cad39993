#include "chunkd/store/chunk_draft.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "chunkd/store/payload_hash.h"

enum {
    BATCH_SLICES = 256,
};

struct chunk_draft {
    struct chunk_store *store;
    struct chunk_label label;
    struct disk *disk;
    int fd;
    struct geometry geometry;
    struct checksum_table checksums;
    uint32_t slices;
    const struct stored_chunk *moved; /* or NULL */
    uint64_t loan;                    /* from the disk's reserve, until it is installed */
    EVP_MD_CTX *hash;
    uint32_t written;            /* slices in the file */
    uint32_t built;              /* slices in `batch` */
    size_t filled;               /* payload bytes in the slice after those */
    uint32_t gaps[DAMAGED_KEPT]; /* the first few */
    uint8_t gaps_count;
    uint8_t batch[BATCH_SLICES * SLICE_SIZE_MAX];
};

/* Its room has been promised. */
static int begin_on(struct chunk_store *store, struct disk *disk, uint64_t id, uint32_t slices,
                    struct chunk_draft **draft, struct error *error)
{
    struct chunk_label label = {id, CHUNK_FILE_DRAFT, ++store->serial, false};
    struct disk_call call;
    disk_call_begin(&disk->timing, &call);
    int fd = disk_create_file(disk, label);
    disk_call_end(&call, 0);
    if (fd < 0) {
        disk_release(disk, chunk_file_size(id, slices));
        return chunk_store_fault(store, disk, id, "create", fd, error);
    }
    struct chunk_draft *fresh = *draft = g_new0(struct chunk_draft, 1);
    fresh->store = store;
    fresh->label = label;
    fresh->disk = disk;
    fresh->fd = fd;
    fresh->geometry = geometry_of(id);
    fresh->slices = slices;
    disk_turns_enter(&disk->turns, false);
    fresh->hash = payload_hash_new();
    return 0;
}

int chunk_draft_begin(struct chunk_store *store, const struct job *job, uint32_t slices,
                      bool with_reserve, struct chunk_draft **draft, struct error *error)
{
    /* On the old copy's disk, one rename replaces it. */
    uint64_t id = job->chunk, bytes = chunk_file_size(id, slices);
    struct stored_chunk old;
    bool replaces = chunk_index_get(store->index, id, &old);
    struct disk *disk = replaces ? old.disk : NULL;
    if (!disk || disk_promise(disk, bytes, with_reserve, NULL)) {
        int code = disk_set_choose(&store->disks, job->tier, bytes, with_reserve, &disk, error);
        if (code)
            return code;
    }
    int code = begin_on(store, disk, id, slices, draft, error);
    if (code == 0 && with_reserve && !replaces)
        (*draft)->loan = disk_borrow(disk, bytes);
    return code;
}

int chunk_draft_begin_move(struct chunk_store *store, const struct stored_chunk *copy,
                           uint32_t slices, struct disk *disk, struct chunk_draft **draft,
                           struct error *error)
{
    int code = disk_promise(disk, chunk_file_size(copy->label.id, slices), false, error);
    if (code == 0 && (code = begin_on(store, disk, copy->label.id, slices, draft, error)) == 0)
        (*draft)->moved = copy;
    return code;
}

void chunk_draft_shorten(struct chunk_draft *draft, uint32_t slices)
{
    INVARIANT(slices <= draft->slices && slices >= draft->written + draft->built);
    uint64_t size = chunk_file_size(draft->label.id, slices);
    uint64_t spare = chunk_file_size(draft->label.id, draft->slices) - size;
    uint64_t repaid = MIN(draft->loan, spare);
    disk_release(draft->disk, spare);
    disk_repay(draft->disk, repaid);
    draft->loan -= repaid;
    draft->slices = slices;
}

static int fault(const struct chunk_draft *draft, const char *verb, int code, struct error *error)
{
    return chunk_store_fault(draft->store, draft->disk, draft->label.id, verb, code, error);
}

static uint8_t *next_slice(struct chunk_draft *draft)
{
    return draft->batch + (size_t)draft->built * draft->geometry.size;
}

static void finish_slice(struct chunk_draft *draft)
{
    uint8_t *slice = next_slice(draft);
    geometry_build_slice(draft->geometry, slice, draft->label.id, draft->written + draft->built,
                         slice, draft->filled);
    payload_hash_add(draft->hash, slice, draft->geometry.payload);
    draft->built++;
    draft->filled = 0;
}

static int write_batch(struct chunk_draft *draft, struct error *error)
{
    uint64_t id = draft->label.id;
    struct disk_call call;
    disk_call_begin(&draft->disk->timing, &call);
    int code = chunk_file_write_slices(draft->fd, id, draft->batch, draft->written, draft->built,
                                       &draft->checksums);
    if (code == 0)
        code = disk_write_out(draft->disk, draft->fd, id, draft->written,
                              draft->written + draft->built,
                              disk_turns_step_slices(&draft->disk->turns));
    disk_call_end(&call, (uint64_t)draft->built * DISK_BLOCK);
    if (code)
        return fault(draft, "write", code, error);
    draft->written += draft->built;
    draft->built = 0;
    return 0;
}

int chunk_draft_write(struct chunk_draft *draft, const uint8_t *payload, size_t length,
                      struct error *error)
{
    int code = 0;
    while (length > 0 && code == 0) {
        size_t part = MIN(length, draft->geometry.payload - draft->filled);
        memcpy(next_slice(draft) + draft->filled, payload, part);
        draft->filled += part;
        payload += part;
        length -= part;
        if (draft->filled == draft->geometry.payload)
            finish_slice(draft);
        if (draft->built == BATCH_SLICES)
            code = write_batch(draft, error);
    }
    return code;
}

int chunk_draft_write_gap(struct chunk_draft *draft, struct error *error)
{
    INVARIANT(draft->filled == 0);
    if (draft->gaps_count < DAMAGED_KEPT)
        draft->gaps[draft->gaps_count++] = draft->written + draft->built;
    geometry_build_gap(draft->geometry, next_slice(draft), draft->label.id,
                       draft->written + draft->built);
    draft->built++;
    return draft->built == BATCH_SLICES ? write_batch(draft, error) : 0;
}

/* The draft takes the old copy's name first, so that a disk never has two files for one chunk. A
 * crash in between leaves good slices under the old name, which the master seals or mends again. */
static int take_place(struct chunk_draft *draft, const uint8_t *sha256, struct error *error)
{
    struct chunk_store *store = draft->store;
    uint64_t id = draft->label.id;
    struct stored_chunk old, chunk = {.label = {id, CHUNK_FILE_SEALED, draft->slices, false},
                                      .disk = draft->disk,
                                      .slices = draft->slices,
                                      .generation = ++store->serial};
    chunk.damaged_count = draft->gaps_count;
    memcpy(chunk.damaged, draft->gaps, sizeof chunk.damaged);
    bool replaces = chunk_index_get(store->index, id, &old);
    if (draft->moved &&
        (!replaces || old.generation != draft->moved->generation || old.label.different))
        return error_set(error, -EAGAIN, CHUNK_FORMAT " has changed while it was moved", id);
    if (replaces && chunk_store_refuse_newer(store, &old, error))
        return -EIO;
    if (draft->disk->state != DISK_SERVING) /* its files are no longer in the index */
        return error_set(error, -EIO, "disk %s is out of service", draft->disk->path);
    bool in_place = replaces && old.disk == draft->disk;
    struct chunk_name name = chunk_file_name(chunk.label);
    struct chunk_name step = in_place ? chunk_file_name(old.label) : name;
    int folder = draft->disk->chunks_fd;
    handle_cache_drop(store->handles, id);
    chunk_locks_turn_to(store->locks, id, draft->disk);
    if (renameat(folder, chunk_file_name(draft->label).text, folder, step.text) < 0 ||
        renameat(folder, step.text, folder, name.text) < 0 || fsync(folder) < 0)
        return fault(draft, "install", -errno, error);
    int code = chunk_store_record(store, &chunk, NEWS_URGENT, sha256, error);
    if (code == 0 && replaces && !in_place) {
        chunk_locks_turn_to(store->locks, id, old.disk);
        unlinkat(old.disk->chunks_fd, chunk_file_name(old.label).text, 0);
    }
    return code;
}

int chunk_draft_install(struct chunk_draft *draft, struct bytes sha256, struct error *error)
{
    uint64_t id = draft->label.id;
    if (draft->filled)
        finish_slice(draft);
    int code = write_batch(draft, error);
    if (code)
        return code;
    INVARIANT(draft->written == draft->slices);
    uint8_t own[SHA256_SIZE];
    payload_hash_finish(g_steal_pointer(&draft->hash), own);
    if (sha256.length &&
        (sha256.length != SHA256_SIZE || memcmp(own, sha256.data, SHA256_SIZE) != 0))
        return error_set(error, -EILSEQ,
                         "the slices of " CHUNK_FORMAT " do not come to its SHA-256", id);
    struct disk_call call;
    disk_call_begin(&draft->disk->timing, &call);
    code = checksum_table_write(&draft->checksums, draft->fd, id);
    if (code == 0 && fdatasync(draft->fd) < 0)
        code = -errno;
    disk_call_end(&call, 0);
    if (code)
        return fault(draft, "flush", code, error);
    chunk_store_lock(draft->store, id);
    struct disk *from = chunk_store_disk_of(draft->store, id);
    if (from) /* it may be left empty, and be removed, before the old file is */
        disk_hold(from);
    code = take_place(draft, draft->gaps_count ? NULL : own, error);
    if (from)
        disk_let_go(from);
    chunk_store_unlock(draft->store, id);
    draft->loan = code == 0 ? 0 : draft->loan;
    return code;
}

void chunk_draft_free(struct chunk_draft *draft)
{
    if (!draft)
        return;
    unlinkat(draft->disk->chunks_fd, chunk_file_name(draft->label).text, 0);
    close(draft->fd);
    disk_turns_leave(&draft->disk->turns, false);
    disk_release(draft->disk, chunk_file_size(draft->label.id, draft->slices));
    disk_repay(draft->disk, draft->loan);
    checksum_table_clear(&draft->checksums);
    payload_hash_finish(draft->hash, NULL);
    g_free(draft);
}
