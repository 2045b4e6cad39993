/* What the census knows of compressed chunks.
 *
 * 1. Their `length` and `live` count bytes as they are stored, so that placement, repair, encoding
 *    and the figures of room treat them like any others. Extents and layouts count plain bytes.
 * 2. The master does not know which frames are long, so it takes all to have shrunk alike.
 * 3. A new one counts as the most that it could take, until its first copy is reported. */
#pragma once

#include "common/wire/frame.h"
#include "master/chunks/census/chunk_table.h"

enum sizing {
    SIZING_ABANDONED, /* no job is making its first copy, and none is known */
    SIZING_RUNNING,
    SIZING_DECLINED, /* the bytes do not compress */
    SIZING_DONE,
};

/* What a chunk with such an id really is. */
struct compressed_chunk {
    struct chunk chunk;
    uint32_t plain_length, plain_live;
    enum sizing sizing;
};

/* NULL for any other. */
static inline struct compressed_chunk *compressed_of(const struct chunk *chunk)
{
    return chunk_is_compressed(chunk->id) && !chunk->erasure.is_fragment
               ? (struct compressed_chunk *)chunk
               : NULL;
}

/* The rest are for any chunk. */

static inline enum sizing chunk_sizing(const struct chunk *chunk)
{
    return compressed_of(chunk) ? compressed_of(chunk)->sizing : SIZING_DONE;
}

static inline uint32_t chunk_plain_length(const struct chunk *chunk)
{
    return compressed_of(chunk) ? compressed_of(chunk)->plain_length : chunk->length;
}

static inline uint32_t chunk_plain_live(const struct chunk *chunk)
{
    return compressed_of(chunk) ? compressed_of(chunk)->plain_live : chunk->live;
}

/* What so many of its plain bytes take. */
static inline uint64_t chunk_stored_part(const struct chunk *chunk, uint64_t plain)
{
    return frames_stored_part(plain, chunk_plain_length(chunk), chunk->length);
}

static inline uint64_t chunk_saving(const struct chunk *chunk, uint64_t plain)
{
    return plain - MIN(chunk_stored_part(chunk, plain), plain);
}

/* Its policy asks for it to be compressed and that has not been tried, or the reverse. */
static inline bool chunk_is_misfit(const struct chunk *chunk)
{
    if (chunk->live == 0 || chunk->erasure.is_fragment)
        return false;
    return compressed_of(chunk) ? !policy_compresses(chunk->policy)
                                : policy_compresses(chunk->policy) && !chunk->incompressible;
}
