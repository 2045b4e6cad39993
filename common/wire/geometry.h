/* The formats of chunks, and all arithmetic that depends on them. This is stored.
 *
 *   format   payload of a slice   slice on the wire   checksums on disk
 *   1        4,092 bytes          4,096               at the end of each slice
 *   2        4,096                4,100               in two blocks before each 512 slices
 *
 * A chunk's id tells its format, so no row, message or damaged header can disagree about it. Only
 * format 2 has both CHUNK_ID_MARKED and CHUNK_ID_FORMAT_2 set. The bit that is higher up is needed
 * because release 0.1.0 drew the lower one at random.
 *
 * Offsets and lengths of chunks count payload only, so they mean the same in either format.
 *
 * A chunk of format 2 with CHUNK_ID_COMPRESSED has frames for its payload (frame.h). Extents count
 * its plain bytes, which are what those unpack to. */
#pragma once

#include "common/wire/slice.h"

#define CHUNK_ID_MARKED (UINT64_C(1) << 62)
#define CHUNK_ID_FORMAT_2 (UINT64_C(1) << 23)
#define CHUNK_ID_COMPRESSED (UINT64_C(1) << 22)

enum {
    CHUNK_FORMAT_NEWEST = 2,
    SLICE_CHECKSUM_SIZE = 4,
    SLICE_PAYLOAD_MAX = 4096,
    SLICE_SIZE_MAX = SLICE_PAYLOAD_MAX + SLICE_CHECKSUM_SIZE,
    CHUNK_BYTES_MAX = CHUNK_SLICES_MAX * SLICE_PAYLOAD_MAX,
    DISK_BLOCK = 4096,  /* each slice takes one. A power cut may tear those being written. */
    GROUP_SLICES = 512, /* that share their checksum blocks */
};

struct geometry {
    uint32_t format;
    uint32_t payload; /* of a slice */
    uint32_t size;    /* of a slice on the wire and in memory: the payload, then its checksum */
    uint32_t
        sum_blocks; /* on disk before each group; 0 if slices are stored with their checksums */
};

/* Peers that know of no formats say 0. */
static inline struct geometry geometry_of_format(uint32_t format)
{
    return format < 2 ? (struct geometry){1, SLICE_PAYLOAD, SLICE_SIZE, 0}
                      : (struct geometry){2, SLICE_PAYLOAD_MAX, SLICE_SIZE_MAX, 2};
}

static inline struct geometry geometry_of(uint64_t chunk)
{
    return geometry_of_format((chunk & CHUNK_ID_MARKED) && (chunk & CHUNK_ID_FORMAT_2) ? 2 : 1);
}

static inline bool chunk_is_compressed(uint64_t chunk)
{
    return geometry_of(chunk).format == 2 && (chunk & CHUNK_ID_COMPRESSED);
}

/* How many slices it takes to hold so many bytes. */
static inline uint32_t geometry_slices(struct geometry geometry, uint64_t bytes)
{
    return (uint32_t)((bytes + geometry.payload - 1) / geometry.payload);
}

/* The payload of so many slices, which is also the offset of the slice with that index. */
static inline uint64_t geometry_bytes(struct geometry geometry, uint64_t slices)
{
    return slices * geometry.payload;
}

static inline uint32_t geometry_slice_at(struct geometry geometry, uint64_t offset)
{
    return (uint32_t)(offset / geometry.payload);
}

/* Rounded up to whole slices. */
static inline uint64_t geometry_padded(struct geometry geometry, uint64_t bytes)
{
    return geometry_bytes(geometry, geometry_slices(geometry, bytes));
}

/* Of a chunk's file with so many slices: see chunkd/store/chunk_file.c. */
static inline uint64_t geometry_file_size(struct geometry geometry, uint32_t slices)
{
    uint64_t groups = ((uint64_t)slices + GROUP_SLICES - 1) / GROUP_SLICES;
    return (1 + groups * geometry.sum_blocks + slices) * DISK_BLOCK;
}

/* Fills `slice` from up to a payload of bytes. `payload` may be `slice` itself. */
void geometry_build_slice(struct geometry geometry, void *slice, uint64_t chunk, uint32_t index,
                          const void *payload, size_t length);
/* Stands for a slice whose bytes are lost: zeros, with a wrong checksum. */
void geometry_build_gap(struct geometry geometry, void *slice, uint64_t chunk, uint32_t index);

/* `checksum` is as stored, wherever that is. */
bool geometry_payload_is_intact(struct geometry geometry, const void *payload, const void *checksum,
                                uint64_t chunk, uint32_t index);

static inline bool geometry_slice_is_intact(struct geometry geometry, const void *slice,
                                            uint64_t chunk, uint32_t index)
{
    return geometry_payload_is_intact(geometry, slice, (const uint8_t *)slice + geometry.payload,
                                      chunk, index);
}

/* The room that is kept for bytes which fallocate has set aside. Stored, they will have checksums
 * and headers, and leave some dead bytes that are not worth cleaning. */
static inline uint64_t geometry_preallocated_room(uint64_t bytes)
{
    return bytes + bytes / 64;
}
