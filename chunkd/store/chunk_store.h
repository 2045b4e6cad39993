/* The chunks of one chunkserver, on all its disks. Thread-safe.
 *
 * Each chunk has a lock. It is held while the chunk's file is created, opened, written, cut,
 * renamed or removed, and while its entry in the index changes; never across an append's flush, a
 * whole read or the network. Appending is in chunk_writer.h, checking in chunk_check.h, and
 * replacing in chunk_draft.h. */
#pragma once

#include "chunkd/store/chunk_index.h"
#include "chunkd/store/chunk_locks.h"
#include "chunkd/store/disk_set.h"
#include "chunkd/store/handle_cache.h"
#include "chunkd/store/tombstones.h"
#include "common/base/metrics.h"

enum {
    TOMBSTONE_MARGIN_MS = 60000, /* for an append whose grant has been checked already */
};

struct chunk_store {
    struct disk_set disks;
    struct chunk_index *index;
    struct handle_cache *handles;
    struct tombstones *tombstones;
    struct tombstones *created; /* by an append, which no other may do again */
    struct wakeup news;         /* signalled when the master should hear soon */
    struct wakeup joined;       /* stopped by chunk_store_join */
    struct chunk_locks *locks;
    _Atomic uint32_t serial;
    _Atomic uint64_t served_ms; /* when a read or an append last began or ended */

    pthread_mutex_t leftovers_lock;
    GQueue leftovers; /* struct stored_chunk: torn chunks and drafts, until they are cleared away */
    GQueue seconds;   /* likewise: see chunk_store_tidy */

    struct histogram flushes; /* of appends */
    struct counter handle_hits, handle_misses;
    struct counter checked_bytes, damage_found;
};

/* Lists the chunks, and reads only the ends of the open ones. It writes nothing, because the
 * folders may yet turn out to belong to another cluster. `*opened` is set once the disks are open.
 */
int chunk_store_open(const struct chunkd_settings *settings, struct chunk_store **opened,
                     struct error *error);
/* Once the store has no users: waits for the disks, stores the memory, and unlocks the folders. */
void chunk_store_settle(struct chunk_store *store);
void chunk_store_close(struct chunk_store *store);

/* Once a master has accepted the server. Formats new disks, cuts torn tails, removes drafts. */
void chunk_store_join(struct chunk_store *store, uint64_t cluster);
/* After joining: lists the chunks of a disk that has just come into service. */
void chunk_store_load(struct chunk_store *store, struct disk *disk);
/* After joining. Removes the second file of each chunk whose first is sealed and sound. */
void chunk_store_tidy(struct chunk_store *store, const struct caller *caller);

/* A handle to read from, for chunk_handle_release. -ENOENT if the chunk is not here. */
int chunk_store_find(struct chunk_store *store, uint64_t id, struct chunk_handle **handle,
                     struct error *error);

/* The payloads of those of these slices that are intact, whose flags it sets in `have`.
 * `unreadable` is as for chunk_file_read_slices. */
void chunk_handle_read(const struct chunk_handle *handle, uint32_t first, uint32_t count,
                       uint8_t *payload, bool *have, bool *unreadable);

/* Before a job seals, replaces or deletes the chunk: no append creates it from now on, if no grant
 * for that lasts longer than `grant_life_ms`. */
void chunk_store_close_to_appends(struct chunk_store *store, uint64_t id, uint64_t grant_life_ms);

/* Ends appends and fixes the chunk at `slices`. -E_DAMAGED if the file holds fewer, and -EROFS
 * if its disk is read-only. */
int chunk_store_seal(struct chunk_store *store, uint64_t id, uint32_t slices, struct error *error);
int chunk_store_delete(struct chunk_store *store, uint64_t id, struct error *error);

/* Notices whether the file was deleted, cut or lengthened by someone else. It reads no contents,
 * and passes over a chunk that is locked. */
void chunk_store_inspect(struct chunk_store *store, uint64_t id);
/* Measures the disk, and takes it out if it has failed. */
void chunk_store_probe(struct chunk_store *store, struct disk *disk);
/* As disk_take_out, and its chunks are reported gone. */
void chunk_store_take_out(struct chunk_store *store, struct disk *disk, enum disk_state state,
                          const char *reason);
/* For a removed disk, until it is `closed`. */
void chunk_store_close_disk(struct chunk_store *store, struct disk *disk);
/* The disk that work on this chunk may have to wait for, or NULL. */
struct disk *chunk_store_disk_of(struct chunk_store *store, uint64_t id);

/* For the store's other files. */

void chunk_store_lock(struct chunk_store *store, uint64_t id); /* it turns to the chunk's disk */
void chunk_store_unlock(struct chunk_store *store, uint64_t id);

/* With the chunk's lock: as chunk_store_inspect, and then gives the entry. `*size` is the file's.
 */
int chunk_store_refresh(struct chunk_store *store, uint64_t id, struct stored_chunk *chunk,
                        uint64_t *size, struct error *error);
/* With the chunk's lock. Returns a descriptor, or a negative code. */
int chunk_store_open_file(struct chunk_store *store, uint64_t id, int flags,
                          struct stored_chunk *chunk, struct error *error);
/* With the chunk's lock: cuts the file to `slices`, durably. */
int chunk_store_cut(struct chunk_store *store, uint64_t id, uint32_t slices, struct error *error);

/* Before a file is changed, removed or called damaged. If a newer release wrote it, this fails and
 * takes its disk out of service, as a newer `identity` would have. */
int chunk_store_refuse_newer(struct chunk_store *store, const struct stored_chunk *file,
                             struct error *error);
/* With the chunk's lock: chunk_index_put, with an error if the disk is out. */
int chunk_store_record(struct chunk_store *store, const struct stored_chunk *chunk, enum news news,
                       const uint8_t *sha256, struct error *error);

/* Describes a change to chunk `id` that failed with `code`, and draws the consequences for the
 * disk. Returns -ENOSPC if it is full, -EROFS if it is read-only, and -EIO otherwise. */
int chunk_store_fault(struct chunk_store *store, struct disk *disk, uint64_t id, const char *verb,
                      int code, struct error *error);
