/* Stopping the appends of a writer that is gone, and finding what it has left in a chunk. */
#pragma once

#include "chunkd/store/chunk_store.h"

/* No append is acknowledged after this, and nothing is cut. Gives the last note, and in `*slices`
 * how far the copy is intact and flushed. Only the slices from `from` to the note's end are read.
 * -ENOENT if none of the server's disks can have the chunk. */
int chunk_fence(struct chunk_store *store, uint64_t id, uint32_t from, struct stored_note *note,
                uint32_t *slices, struct error *error);
