/* The unit that the disk cache is asked for, and the one in which it keeps and evicts. */
#pragma once

#include <glib.h>
#include <stdint.h>

enum {
    BLOCK_SLICES = 512
};

/* A run of one chunk's slices. Only the chunk's bytes in [from, to) count: a grant for a range
 * leaves the rest of its first and last slice blank. */
struct span {
    uint64_t chunk;
    uint32_t first, count;
    uint32_t payload; /* of each slice */
    uint64_t from, to;
};

struct block_id {
    uint64_t chunk;
    uint32_t index; /* of its first slice, over BLOCK_SLICES */
};

static inline struct block_id span_block(const struct span *span)
{
    return (struct block_id){span->chunk, span->first / BLOCK_SLICES};
}

/* What of the span lies in one block, from its slice `skipped` on. No slices past its end. */
static inline struct span span_part(const struct span *span, uint32_t skipped)
{
    struct span part = *span;
    part.first += skipped;
    part.count = MIN(span->count - skipped, BLOCK_SLICES - part.first % BLOCK_SLICES);
    return part;
}
