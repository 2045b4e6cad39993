/* The slice: the unit in which chunk bytes are checksummed, sent and stored.
 *
 *   | 4,092 bytes of payload | CRC32C of the payload XOR slice_salt, little-endian |
 *
 * 1. A slice is one disk block and carries its own checksum. Every append starts a new slice and
 *    pads its last one with zeros, so no write ever touches a block that holds committed bytes.
 * 2. The writer computes the checksum and the reader checks it. In between, on the wire and on
 *    disk, the bytes are the same, so a chunkserver can serve them with sendfile.
 * 3. The salt depends on the chunk and on the slice's place in it, so a slice that lands in the
 *    wrong place fails its check, as a block of zeros does.
 *
 * Offsets and lengths of chunks count payload only. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    SLICE_SIZE = 4096,
    SLICE_PAYLOAD = 4092,
    CHUNK_SLICES_MAX = 262144, /* chunk_size 1 GiB */
};

static inline uint32_t slices_for(uint64_t payload_bytes)
{
    return (uint32_t)((payload_bytes + SLICE_PAYLOAD - 1) / SLICE_PAYLOAD);
}

uint32_t crc32c(const void *data, size_t length);

/* Fills `slice` from up to SLICE_PAYLOAD bytes. `payload` may be `slice` itself. */
void slice_build(void *slice, uint64_t chunk, uint32_t index, const void *payload, size_t length);
bool slice_is_intact(const void *slice, uint64_t chunk, uint32_t index);
