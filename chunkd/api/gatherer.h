/* Gets the frames of a compressed chunk for a reader: from this server's copy, and whatever that
 * lacks from the other copies or from the fragments. The master says where those are. Thread-safe.
 */
#pragma once

#include "chunkd/store/frame_index.h"

struct chunkd;
struct chunk_handle;

struct gatherer *gatherer_new(struct chunkd *chunkd);
void gatherer_free(struct gatherer *gatherer);

/* The frames of these plain slices, as far as the chunk has them. `own` is NULL without a copy. The
 * caller frees the run's buffer. -ENOENT if the chunk is neither here nor encoded, -E_DAMAGED if
 * some bytes are intact nowhere, and -E_NO_SERVERS if the master or too many chunkservers do not
 * answer. */
int gatherer_fetch(struct gatherer *gatherer, uint64_t chunk, const struct chunk_handle *own,
                   uint32_t first, uint32_t count, struct frame_run *run, struct error *error);
