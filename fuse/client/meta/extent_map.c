#include "fuse/client/meta/extent_map.h"

#include <string.h>

static uint64_t end_of(const struct extent *extent)
{
    return extent->offset + extent->length;
}

static struct extent tail_from(const struct extent *extent, uint64_t offset)
{
    uint64_t skipped = offset - extent->offset;
    return (struct extent){.offset = offset,
                           .length = extent->length - skipped,
                           .chunk = extent->chunk,
                           .chunk_offset = extent->chunk ? extent->chunk_offset + skipped : 0};
}

static bool continues(const struct extent *left, const struct extent *right)
{
    return end_of(left) == right->offset && left->chunk == right->chunk &&
           (!left->chunk || left->chunk_offset + left->length == right->chunk_offset);
}

static uint32_t first_ending_after(const struct extent_map *map, uint64_t offset)
{
    uint32_t low = 0, high = map->count;
    while (low < high) {
        uint32_t middle = low + (high - low) / 2;
        if (end_of(&map->extents[middle]) > offset)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

void extent_map_clear(struct extent_map *map)
{
    g_free(map->extents);
    *map = (struct extent_map){0};
}

static void splice(struct extent_map *map, uint32_t first, uint32_t last,
                   const struct extent *parts, uint32_t count)
{
    uint32_t total = map->count - (last - first) + count;
    if (total > map->room || !map->extents) {
        map->room = MAX(total, map->room * 2);
        map->extents = g_renew(struct extent, map->extents, map->room);
    }
    memmove(map->extents + first + count, map->extents + last, (map->count - last) * sizeof *parts);
    memcpy(map->extents + first, parts, count * sizeof *parts);
    map->count = total;
}

void extent_map_put(struct extent_map *map, const struct extent *extent)
{
    if (!extent->length)
        return;
    /* [first, last) are those that overlap or touch it. */
    uint32_t first = extent->offset ? first_ending_after(map, extent->offset - 1) : 0;
    uint32_t last = first_ending_after(map, end_of(extent));
    if (last < map->count && map->extents[last].offset <= end_of(extent))
        last++;

    struct extent parts[3];
    uint32_t count = 0;
    if (first < last && map->extents[first].offset < extent->offset) {
        parts[0] = map->extents[first];
        parts[0].length = extent->offset - parts[0].offset;
        count++;
    }
    if (count && continues(&parts[0], extent))
        parts[0].length += extent->length;
    else
        parts[count++] = *extent;
    if (first < last && end_of(&map->extents[last - 1]) > end_of(extent)) {
        struct extent tail = tail_from(&map->extents[last - 1], end_of(extent));
        if (continues(&parts[count - 1], &tail))
            parts[count - 1].length += tail.length;
        else
            parts[count++] = tail;
    }
    splice(map, first, last, parts, count);
}

void extent_map_put_view(struct extent_map *map, const struct inode_view *view)
{
    if (view->mapped_to <= view->mapped_from)
        return;
    extent_map_put(map, &(struct extent){.offset = view->mapped_from,
                                         .length = view->mapped_to - view->mapped_from});
    for (size_t i = 0; i < view->extents_count; i++)
        extent_map_put(map, &view->extents[i]);
}

bool extent_map_find(const struct extent_map *map, uint64_t offset, struct extent *rest)
{
    uint32_t index = first_ending_after(map, offset);
    if (index == map->count || map->extents[index].offset > offset)
        return false;
    *rest = tail_from(&map->extents[index], offset);
    return true;
}

bool extent_map_is_whole(const struct extent_map *map)
{
    uint64_t known = 0;
    for (uint32_t i = 0; i < map->count; i++)
        known += map->extents[i].length;
    return known == FILE_SIZE_MAX;
}

uint64_t extent_map_allocated(const struct extent_map *map)
{
    uint64_t allocated = 0;
    for (uint32_t i = 0; i < map->count; i++)
        allocated += map->extents[i].chunk ? map->extents[i].length : 0;
    return allocated;
}
