/* Bytes that say which write made them, and for which place. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    PATTERN_MIN = 16
};

/* Before the first fill. From then on, the bytes of three values in four compress. */
void pattern_make_compressible(void);
/* How many of so many values in a row do not compress. */
uint64_t pattern_least_stored(uint64_t count);
uint64_t pattern_new_value(void); /* never 0, and never the same twice */
/* The value 0 is all zeros. `length` is at least PATTERN_MIN. */
void pattern_fill(void *bytes, size_t length, uint64_t value, uint64_t place);
uint64_t pattern_value(const void *bytes); /* that the bytes claim to be of */
bool pattern_matches(const void *bytes, size_t length, uint64_t value, uint64_t place);
