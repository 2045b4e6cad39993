#include "master/fsck/verdict.h"

#include <string.h>

bool verdict_is_clean(const struct verdict *verdict)
{
    return !verdict->chunk_fault && !verdict->faults;
}

/* A list that is full may go on past its end. */
static bool fault_covers(const struct fault *fault, uint64_t first, uint64_t last)
{
    if (fault->slices_count == 0)
        return true;
    bool open_ended =
        strcmp(fault->kind, "stale") == 0 || fault->slices_count == DAMAGED_SLICES_MAX;
    for (size_t i = 0; i < fault->slices_count; i++)
        if (fault->slices[i] >= first && fault->slices[i] <= last)
            return true;
    return open_ended && last >= fault->slices[fault->slices_count - 1];
}

static size_t count_covering(const struct verdict *verdict, uint64_t first, uint64_t last)
{
    size_t count = 0;
    for (guint i = 0; i < verdict->faults->len; i++)
        count += fault_covers(&g_array_index(verdict->faults, struct fault, i), first, last);
    return count;
}

/* The slices that a read of the extent needs: the chunk's own, and for those the stripe's. */
static void find_slices(const struct verdict *verdict, const struct extent *extent, uint64_t *first,
                        uint64_t *last)
{
    struct geometry own = geometry_of(verdict->chunk);
    struct geometry stored = verdict->shape.coding ? stripe_geometry() : own;
    *first = geometry_slice_at(stored, extent->chunk_offset - extent->chunk_offset % own.payload);
    *last =
        geometry_slice_at(stored, geometry_padded(own, extent->chunk_offset + extent->length) - 1);
}

static struct stripe_place place_of(const struct verdict *verdict, uint64_t slice)
{
    return stripe_place_of(verdict->shape, (uint32_t)MIN(slice, verdict->shape.slices - 1));
}

/* The fragments that have no intact slice at this position. */
static uint32_t find_gaps(const struct verdict *verdict, uint32_t position)
{
    uint32_t gaps = verdict->hurt;
    for (guint i = 0; i < verdict->faults->len; i++) {
        const struct fault *fault = &g_array_index(verdict->faults, struct fault, i);
        if (!fault_covers(fault, position, position))
            gaps &= ~(1U << fault->fragment);
    }
    return gaps;
}

static bool stripe_loses(const struct verdict *verdict, const struct extent *extent)
{
    int parity = (int)policy_parity(verdict->shape.coding);
    if (verdict->any_whole || __builtin_popcount(verdict->hurt) <= parity)
        return false;
    uint64_t first, last;
    find_slices(verdict, extent, &first, &last);
    for (uint64_t slice = first; slice <= last; slice++) {
        struct stripe_place place = place_of(verdict, slice);
        uint32_t gaps = find_gaps(verdict, place.position);
        if ((gaps >> place.fragment & 1) && __builtin_popcount(gaps) > parity)
            return true;
    }
    return false;
}

static bool loses_position(const struct verdict *verdict, uint64_t position)
{
    if (!verdict->shape.coding)
        return count_covering(verdict, position, position) == verdict->faults->len;
    return __builtin_popcount(find_gaps(verdict, (uint32_t)position)) >
           (int)policy_parity(verdict->shape.coding);
}

/* A fault covers the slices that it lists, and perhaps all from there to the last. */
static bool loses_any(const struct verdict *verdict)
{
    for (guint i = 0; i < verdict->faults->len; i++) {
        const struct fault *fault = &g_array_index(verdict->faults, struct fault, i);
        for (size_t j = 0; j < fault->slices_count; j++)
            if (loses_position(verdict, fault->slices[j]))
                return true;
    }
    return loses_position(verdict, CHUNK_SLICES_MAX);
}

bool verdict_affects(const struct verdict *verdict, const struct extent *extent)
{
    if (chunk_is_compressed(verdict->chunk))
        return !verdict_is_clean(verdict);
    uint64_t first, last;
    find_slices(verdict, extent, &first, &last);
    if (verdict->shape.coding) { /* the rows that it lies in */
        first = place_of(verdict, first).position / STRIPE_UNIT * STRIPE_UNIT;
        last = place_of(verdict, last).position / STRIPE_UNIT * STRIPE_UNIT + STRIPE_UNIT - 1;
    }
    return verdict->chunk_fault || count_covering(verdict, first, last) > 0;
}

bool verdict_loses(const struct verdict *verdict, const struct extent *extent)
{
    if (chunk_is_compressed(verdict->chunk) && !verdict->chunk_fault)
        return verdict->faults && !verdict->any_whole && loses_any(verdict);
    if (verdict->shape.coding)
        return stripe_loses(verdict, extent);
    if (verdict->any_whole || verdict->chunk_fault)
        return !verdict->any_whole;
    uint64_t first, last;
    find_slices(verdict, extent, &first, &last);
    for (uint64_t slice = first; slice <= last; slice++)
        if (count_covering(verdict, slice, slice) == verdict->faults->len)
            return true;
    return false;
}
