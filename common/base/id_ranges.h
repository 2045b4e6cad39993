/* A set of numbers in bounded memory. It holds all that were added. Once those lie in too many
 * runs, it also holds the numbers in the shortest gaps between them. Zero it first. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    ID_RANGES_MAX = 1024
};

struct id_ranges {
    uint64_t *bounds; /* rising; in pairs of a first number, and the one after the last */
    size_t bounds_count;
};

void id_ranges_free(struct id_ranges *set);
void id_ranges_add(struct id_ranges *set, uint64_t from, uint64_t to); /* [from, to) */
bool id_ranges_contain(const struct id_ranges *set, uint64_t id);
