/* The slice: the unit in which chunk bytes are checksummed, sent and stored.
 *
 *   | payload | CRC32C of the payload XOR slice_salt, little-endian |
 *
 * 1. A slice takes one disk block. Every append starts a new slice and pads its last one with
 *    zeros, so no write ever touches a block that holds committed bytes.
 * 2. The writer computes the checksum and the reader checks it.
 * 3. The salt depends on the chunk and on the slice's place in it, so a slice that lands in the
 *    wrong place fails its check, as a block of zeros does.
 *
 * The size of the payload depends on the chunk's format, so ask geometry.h about any chunk. The
 * sizes and functions here are those of format 1, where a slice with its checksum is one block.
 * Stripes use it, and so does every other block that has to check itself. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    SLICE_SIZE = 4096,
    SLICE_PAYLOAD = 4092,
    CHUNK_SLICES_MAX = 262144, /* chunk_size 1 GiB */
};

uint32_t crc32c(const void *data, size_t length);
uint32_t slice_salt(uint64_t chunk, uint32_t index);

/* Fills `slice` from up to SLICE_PAYLOAD bytes. `payload` may be `slice` itself. */
void slice_build(void *slice, uint64_t chunk, uint32_t index, const void *payload, size_t length);
bool slice_is_intact(const void *slice, uint64_t chunk, uint32_t index);
