#include "common/wire/slice.h"

#include <endian.h>
#include <isa-l/crc.h>
#include <string.h>

uint32_t crc32c(const void *data, size_t length)
{
    return ~crc32_iscsi((unsigned char *)data, (int)length, 0xFFFFFFFF);
}

/* Stored: it can never change. The multiplier is odd, so no two slices of a chunk share a salt. */
static uint32_t slice_salt(uint64_t chunk, uint32_t index)
{
    return (uint32_t)(chunk * UINT64_C(0x9E3779B97F4A7C15) >> 32) + index * 0x9E3779B1U;
}

void slice_build(void *slice, uint64_t chunk, uint32_t index, const void *payload, size_t length)
{
    uint8_t *bytes = slice;
    if (payload != slice && length)
        memcpy(bytes, payload, length);
    memset(bytes + length, 0, SLICE_PAYLOAD - length);
    uint32_t sum = htole32(crc32c(bytes, SLICE_PAYLOAD) ^ slice_salt(chunk, index));
    memcpy(bytes + SLICE_PAYLOAD, &sum, sizeof sum);
}

bool slice_is_intact(const void *slice, uint64_t chunk, uint32_t index)
{
    uint32_t sum;
    memcpy(&sum, (const uint8_t *)slice + SLICE_PAYLOAD, sizeof sum);
    return le32toh(sum) == (crc32c(slice, SLICE_PAYLOAD) ^ slice_salt(chunk, index));
}
