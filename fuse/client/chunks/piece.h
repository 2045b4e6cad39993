/* The cache of chunk bytes, within `read_cache` bytes. They never change, so it needs no lease.
 * Two reads that want the same slices share one fetch. */
#pragma once

#include "fuse/client/chunks/copies.h"

struct piece;

enum piece_use {
    PIECE_USE_AGAIN,
    PIECE_USE_ONCE,       /* the kernel keeps the bytes, and memory that is reused is quicker */
    PIECE_USE_SMALL_FILE, /* its neighbours may be fetched too */
    PIECE_USE_WARM,       /* as ONCE, but it must go to the disk cache, or else -ENODEV */
};

/* Gives a reference to a ready piece that has the first slice of `wanted`. For a `small` file it
 * may fetch the neighbours too. Fails as copies_fetch does. */
int piece_get(struct chunks *chunks, const struct caller *caller, struct slice_range wanted,
              enum piece_use use, struct piece **piece);
/* Its bytes from this offset in the chunk on. They can be read without the mutex. */
uint8_t *piece_bytes(const struct piece *piece, uint64_t chunk_offset);
/* The offset in the chunk at which its bytes end. */
uint64_t piece_end(const struct piece *piece);
void piece_put(struct chunks *chunks, struct piece *piece, size_t used);

/* Starts fetching whatever of the range is not here. `once`: it will be read once, in order. */
void pieces_prefetch(struct chunks *chunks, struct slice_range range, bool once);
/* For slices of small files that are about to be fetched. From the second time in the same part of
 * a chunk on, it returns that whole part. Only for a grant that covers all chunks. */
struct slice_range pieces_add_neighbours(struct chunks *chunks, struct slice_range wanted);
