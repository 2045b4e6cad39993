/* The rows of chunks. Walk them with a scan of TABLE_CHUNKS, or of TABLE_OPEN_CHUNKS, but change
 * them only through here, so that the cluster hears of it after the commit. */
#pragma once

#include "master/store/store.h"

/* An id that was never used, and that tells the format. `salt` gives its low bits; ids rise with
 * age. */
uint64_t chunks_new_id(struct txn *txn, uint32_t salt, uint32_t format);
uint64_t chunks_new_compressed_id(struct txn *txn, uint32_t salt);
/* Every id so far is below this, and no later one is. */
uint64_t chunks_next_id(struct txn *txn);

/* Of its payload. */
static inline uint64_t chunks_stored_length(const struct chunk_row *row)
{
    return row->stored ? row->stored : row->length;
}

bool chunks_get(struct txn *txn, uint64_t chunk, struct arena *arena, struct chunk_row *row);
/* Extents point to it and it has no row, as only damage to the store can bring about. */
bool chunks_is_lost(struct txn *txn, uint64_t chunk);
/* Stamps `changed` and `released`, and keeps TABLE_OPEN_CHUNKS in step. Only extents.h may change
 * `live`. A chunk that has tails is only marked as `closing`, and is sealed when the last goes. */
void chunks_put(struct txn *txn, uint64_t chunk, struct chunk_row *row);
/* Nothing happens to one that is sealed or gone. */
void chunks_seal(struct txn *txn, uint64_t chunk);
/* False, and nothing happens, unless the chunk is sealed and neither an extent nor, if it is a
 * fragment, its chunk points to it. Its own fragments go with it. */
bool chunks_delete(struct txn *txn, uint64_t chunk);
