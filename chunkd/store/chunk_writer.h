/* One append to an open chunk. Several may run at once, on slices of their own. */
#pragma once

#include "chunkd/store/chunk_store.h"
#include "common/rpc/chunk_transfer.h"

struct chunk_writer {
    struct chunk_store *store;
    struct chunk_handle *handle; /* NULL unless it has begun */
    uint32_t first, end;
    uint32_t next;      /* the first slice that is not written yet */
    uint32_t unstarted; /* the first whose write-out has not been started */
    uint64_t promised;
    uint64_t grant_life_ms;
    uint32_t tier; /* for a new chunk, as in its grant */
    struct slice_stream stream;
};

/* Claims `count` slices for good, and creates the chunk if need be. -EEXIST if one was claimed
 * before, -E_SEALED or -E_OLD_READER if the chunk takes no appends. No grant lasts longer than
 * `grant_life_ms`. `writer` starts zeroed, but for its `tier`. */
int chunk_writer_begin(struct chunk_writer *writer, struct chunk_store *store, uint64_t id,
                       uint32_t first, uint32_t count, uint64_t grant_life_ms, struct error *error);

/* Before the first bytes. The note is flushed with them. */
void chunk_writer_note(struct chunk_writer *writer, struct bytes note);

/* The next bytes of the slices, cut anywhere. -E_DAMAGED for a slice that fails its checksum. */
int chunk_writer_write(struct chunk_writer *writer, struct bytes piece, struct error *error);

/* After the last byte. When it returns 0, the slices survive a power cut. */
int chunk_writer_flush(struct chunk_writer *writer, struct error *error);

/* Once the rest of the chain has the slices too. Returns how many from the start of the chunk that
 * is now true of. */
uint32_t chunk_writer_confirm(struct chunk_writer *writer);

void chunk_writer_end(struct chunk_writer *writer); /* whatever came before; may be repeated */
