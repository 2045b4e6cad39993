/* The frame: the unit in which a compressed chunk's bytes are stored, sent and checked. This is
 * stored.
 *
 *   | first slice | slices | size of the body | checksum | body |     4 bytes each, little-endian
 *
 * 1. A frame holds whole slices of the chunk's plain bytes, which are those that extents point to.
 * 2. The body is a Zstandard frame. If it is as long as the plain bytes, it is those bytes.
 * 3. The checksum is over the plain bytes, and salted as a slice's is. The server that compresses
 *    computes it, and the reader checks it after decompressing. */
#pragma once

#include "common/wire/geometry.h"
#include "common/wire/messages.h"

enum {
    FRAME_SLICES = 16,
    FRAME_BYTES = FRAME_SLICES * SLICE_PAYLOAD_MAX,
    FRAME_HEADER_SIZE = 16,
    FRAME_SIZE_MAX = FRAME_HEADER_SIZE + FRAME_BYTES,
};

struct frame {
    uint32_t first, count; /* its slices */
    uint32_t size;         /* with the header */
    uint32_t checksum;
};

static inline size_t frame_plain_bytes(struct frame frame)
{
    return (size_t)frame.count * SLICE_PAYLOAD_MAX;
}

/* The most that a compressed chunk with so many plain bytes takes, its index included. */
static inline uint64_t frames_stored_at_most(uint64_t plain)
{
    struct geometry geometry = geometry_of_format(2);
    uint64_t overhead = (plain / FRAME_BYTES + 2) * (FRAME_HEADER_SIZE + sizeof(uint32_t));
    return MIN(geometry_padded(geometry, plain) + geometry_padded(geometry, overhead),
               CHUNK_BYTES_MAX);
}

/* What `part` of a chunk's `plain` bytes takes, if all of them take `stored`. Rounded up. */
static inline uint64_t frames_stored_part(uint64_t part, uint64_t plain, uint64_t stored)
{
    return plain == 0 ? 0 : part / plain * stored + (part % plain * stored + plain - 1) / plain;
}

/* False if these FRAME_HEADER_SIZE bytes cannot begin a frame. */
bool frame_parse(const uint8_t *header, struct frame *frame);

/* One thread at a time. */
struct frame_packer *frame_packer_new(bool quick); /* a quick one is for estimates */
void frame_packer_free(struct frame_packer *packer);

/* Writes the frame of `count` slices from `first` to `out`, which has room for their bytes and a
 * header, and returns its size. Without a packer, the bytes stay as they are. */
size_t frame_pack(struct frame_packer *packer, uint64_t chunk, uint32_t first, uint32_t count,
                  const uint8_t *plain, uint8_t *out);

/* The memory that unpacking takes, whatever a frame claims. One thread at a time. */
struct frame_unpacker {
    struct ZSTD_DCtx_s *context;
    uint8_t packed[FRAME_SIZE_MAX]; /* both are for its user */
    uint8_t plain[FRAME_BYTES];
};

struct frame_unpacker *frame_unpacker_new(void);
void frame_unpacker_free(void *unpacker);

/* Setting one up takes as long as unpacking a frame, so readers keep them. Thread-safe. */
struct frame_unpackers *frame_unpackers_new(void);
void frame_unpackers_free(struct frame_unpackers *unpackers);
struct frame_unpacker *frame_unpackers_take(struct frame_unpackers *unpackers);
void frame_unpackers_return(struct frame_unpackers *unpackers, struct frame_unpacker *unpacker);

/* `bytes` are all of the frame. It writes at most frame_plain_bytes to `plain`. False if the frame
 * is damaged, or another chunk's; then those mean nothing. */
bool frame_unpack(struct frame_unpacker *unpacker, uint64_t chunk, struct frame frame,
                  const uint8_t *bytes, uint8_t *plain);
