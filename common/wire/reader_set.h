/* The mounts that have read a chunk, in a form that can be joined across chunkservers. Each sets
 * one bit, so a count of 100 is about a tenth too low, and none is too high. */
#pragma once

#include <stddef.h>
#include <stdint.h>

struct reader_set {
    uint8_t bytes[64];
};

static inline void reader_set_add(struct reader_set *set, uint64_t reader)
{
    uint64_t bit = (reader * UINT64_C(0x9e3779b97f4a7c15) >> 32) % (8 * sizeof set->bytes);
    set->bytes[bit / 8] |= (uint8_t)(1U << bit % 8);
}

static inline unsigned reader_set_count(const struct reader_set *set)
{
    unsigned count = 0;
    for (size_t i = 0; i < sizeof set->bytes; i++)
        count += (unsigned)__builtin_popcount(set->bytes[i]);
    return count;
}
