#include "common/wire/slice.h"

#include <endian.h>
#include <isa-l/crc.h>
#include <string.h>

#include "common/wire/geometry.h"

uint32_t crc32c(const void *data, size_t length)
{
    return ~crc32_iscsi((unsigned char *)data, (int)length, 0xFFFFFFFF);
}

/* Stored: it can never change. The multiplier is odd, so no two slices of a chunk share a salt. */
uint32_t slice_salt(uint64_t chunk, uint32_t index)
{
    return (uint32_t)(chunk * UINT64_C(0x9E3779B97F4A7C15) >> 32) + index * 0x9E3779B1U;
}

static uint32_t stored_checksum(struct geometry geometry, const void *payload, uint64_t chunk,
                                uint32_t index)
{
    return htole32(crc32c(payload, geometry.payload) ^ slice_salt(chunk, index));
}

void geometry_build_slice(struct geometry geometry, void *slice, uint64_t chunk, uint32_t index,
                          const void *payload, size_t length)
{
    uint8_t *bytes = slice;
    if (payload != slice && length)
        memcpy(bytes, payload, length);
    memset(bytes + length, 0, geometry.payload - length);
    uint32_t sum = stored_checksum(geometry, bytes, chunk, index);
    memcpy(bytes + geometry.payload, &sum, sizeof sum);
}

void geometry_build_gap(struct geometry geometry, void *slice, uint64_t chunk, uint32_t index)
{
    geometry_build_slice(geometry, slice, chunk, index, slice, 0);
    ((uint8_t *)slice)[geometry.payload] ^= UINT8_MAX;
}

bool geometry_payload_is_intact(struct geometry geometry, const void *payload, const void *checksum,
                                uint64_t chunk, uint32_t index)
{
    uint32_t sum = stored_checksum(geometry, payload, chunk, index);
    return memcmp(&sum, checksum, sizeof sum) == 0;
}

void slice_build(void *slice, uint64_t chunk, uint32_t index, const void *payload, size_t length)
{
    geometry_build_slice(geometry_of_format(1), slice, chunk, index, payload, length);
}

bool slice_is_intact(const void *slice, uint64_t chunk, uint32_t index)
{
    return geometry_slice_is_intact(geometry_of_format(1), slice, chunk, index);
}
