/* Arithmetic on counts of bytes and files. */
#pragma once

#include <stdint.h>

/* The difference, or 0 if more is taken than there is. */
static inline uint64_t less(uint64_t count, uint64_t taken)
{
    return count > taken ? count - taken : 0;
}
