/* Which chunks this server holds, and which changes the master has yet to hear of. It does no I/O,
 * and hands out copies of its entries, never pointers. Thread-safe. */
#pragma once

#include "chunkd/base/wakeup.h"
#include "chunkd/store/chunk_file.h"
#include "chunkd/store/disk.h"

enum {
    DAMAGED_KEPT = DAMAGED_SLICES_MAX,
    SHA256_SIZE = 32,
};

struct stored_chunk {
    struct chunk_label label;
    struct disk *disk;
    uint32_t slices;     /* that the file holds; of a growing one, up to the last flushed append */
    uint32_t generation; /* changes when the file is created, cut or replaced */
    bool torn;           /* bad slices follow `slices`, and are yet to be cut off */
    bool doubtful;       /* a flush failed, so the page cache may hold what the disk does not */
    bool inherited;      /* the file was there at the start */
    bool end_is_known;   /* of an open chunk: no slice from `end` on will ever be committed */
    bool stopped_for_reader; /* see recut.c */
    bool stranded;           /* its disk is being emptied, and no other here can take it */
    uint8_t damaged_count;
    uint32_t end;
    uint32_t damaged[DAMAGED_KEPT];
};

enum news {
    NEWS_NONE,    /* a full report will tell */
    NEWS_ROUTINE, /* for the next heartbeat */
    NEWS_URGENT,  /* worth an early one */
};

/* `urgent` is signalled for urgent news, and must outlive the index. */
struct chunk_index *chunk_index_new(struct wakeup *urgent);
void chunk_index_free(struct chunk_index *index);

bool chunk_index_get(struct chunk_index *index, uint64_t id, struct stored_chunk *chunk);
/* The chunk with the lowest id above `id`, or else the lowest of all; false if there is none. */
bool chunk_index_next(struct chunk_index *index, uint64_t id, struct stored_chunk *chunk);

/* Adds or replaces. `sha256` may be NULL. False, and nothing changes, if the disk is out. */
bool chunk_index_put(struct chunk_index *index, const struct stored_chunk *chunk, enum news news,
                     const uint8_t *sha256);
/* Also for a chunk that is not here: the master is told that it is gone. */
void chunk_index_remove(struct chunk_index *index, uint64_t id);
/* After the disk was taken out. */
void chunk_index_remove_disk(struct chunk_index *index, const struct disk *disk);

/* For a chunk that is still on `disk`, which is leaving: asks the master to seal it if it is open,
 * and else to move it to another server. */
void chunk_index_hand_over(struct chunk_index *index, uint64_t id, const struct disk *disk);
/* Withdraws that for all chunks of a disk that is to stay. */
void chunk_index_keep_disk(struct chunk_index *index, const struct disk *disk);

/* Fills in `chunks` with up to `limit` changed ones. If `page` is set, it adds up to `limit` more
 * from `page_from` on, and sets `page_to`. False if changes were left out. */
bool chunk_index_report(struct chunk_index *index, size_t limit, struct arena *arena,
                        struct heartbeat *heartbeat);
/* The master has the latest report: forgets the changes in it, unless they have changed again. */
void chunk_index_reported(struct chunk_index *index);
