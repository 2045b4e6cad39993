#include "chunkd/store/range_set.h"

struct range {
    uint32_t first, end;
};

bool range_set_add(struct range_set *set, uint32_t first, uint32_t end)
{
    if (!set->ranges)
        set->ranges = g_array_new(false, false, sizeof(struct range));
    struct range *ranges = (struct range *)set->ranges->data;
    guint count = set->ranges->len, after = count;
    while (after > 0 && ranges[after - 1].first >= end)
        after--;
    if (after > 0 && ranges[after - 1].end > first)
        return false;
    if (after < count && ranges[after].first == end) {
        end = ranges[after].end;
        g_array_remove_index(set->ranges, after);
    }
    if (after > 0 && ranges[after - 1].end == first)
        ranges[after - 1].end = end;
    else
        g_array_insert_vals(set->ranges, after, &(struct range){first, end}, 1);
    return true;
}

uint32_t range_set_first_gap(const struct range_set *set)
{
    if (!set->ranges || set->ranges->len == 0)
        return 0;
    const struct range *lowest = (struct range *)set->ranges->data;
    return lowest->first == 0 ? lowest->end : 0;
}

uint32_t range_set_end(const struct range_set *set)
{
    return g_array_index(set->ranges, struct range, set->ranges->len - 1).end;
}

void range_set_clear(struct range_set *set)
{
    if (set->ranges)
        g_array_free(set->ranges, true);
    set->ranges = NULL;
}
