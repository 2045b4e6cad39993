#include "common/base/id_ranges.h"

#include <glib.h>
#include <stdlib.h>
#include <string.h>

#include "common/base/order.h"

void id_ranges_free(struct id_ranges *set)
{
    g_free(set->bounds);
    *set = (struct id_ranges){0};
}

/* How many bounds are not above `id`. That is odd if the set has it. */
static size_t rank_of(const struct id_ranges *set, uint64_t id)
{
    size_t low = 0, high = set->bounds_count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (set->bounds[middle] <= id)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

bool id_ranges_contain(const struct id_ranges *set, uint64_t id)
{
    return rank_of(set, id) % 2 == 1;
}

/* Closes the shorter half of the gaps. */
static void coarsen(struct id_ranges *set)
{
    uint64_t *bounds = set->bounds;
    size_t gaps_count = set->bounds_count / 2 - 1, kept = 2;
    g_autofree uint64_t *gaps = g_new(uint64_t, gaps_count);
    for (size_t i = 0; i < gaps_count; i++)
        gaps[i] = bounds[2 * i + 2] - bounds[2 * i + 1];
    qsort(gaps, gaps_count, sizeof *gaps, order_ids);
    for (size_t i = 2; i < set->bounds_count; i += 2) {
        if (bounds[i] - bounds[kept - 1] > gaps[gaps_count / 2]) {
            bounds[kept] = bounds[i];
            kept += 2;
        }
        bounds[kept - 1] = bounds[i + 1];
    }
    set->bounds_count = kept;
}

void id_ranges_add(struct id_ranges *set, uint64_t from, uint64_t to)
{
    if (from >= to)
        return;
    /* The bounds in [from, to] go. Each end becomes a bound unless it meets another range. */
    size_t first = from > 0 ? rank_of(set, from - 1) : 0, last = rank_of(set, to);
    bool opens = first % 2 == 0, closes = last % 2 == 0;
    size_t rest = set->bounds_count - last, rest_at = first + opens + closes;
    if (rest_at > last)
        set->bounds = g_renew(uint64_t, set->bounds, rest_at + rest);
    if (rest_at != last)
        memmove(set->bounds + rest_at, set->bounds + last, rest * sizeof *set->bounds);
    if (opens)
        set->bounds[first] = from;
    if (closes)
        set->bounds[rest_at - 1] = to;
    set->bounds_count = rest_at + rest;
    if (set->bounds_count / 2 > ID_RANGES_MAX)
        coarsen(set);
}
