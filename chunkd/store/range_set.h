/* A set of slices, as the ranges that they form. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

/* Starts zeroed. */
struct range_set {
    GArray *ranges; /* in order; none touch */
};

/* Adds [first, end), unless any of it is in the set already. */
bool range_set_add(struct range_set *set, uint32_t first, uint32_t end);
uint32_t range_set_first_gap(const struct range_set *set);
uint32_t range_set_end(const struct range_set *set); /* of its last range; it must have one */
void range_set_clear(struct range_set *set);
