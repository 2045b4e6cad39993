/* What is known of a file's extents. A hole is an extent of chunk 0; a range with no extent at all
 * is not known. Needs no lock of its own. Zeroed, it knows nothing. */
#pragma once

#include "common/wire/messages.h"

struct extent_map {
    struct extent *extents; /* in order, none overlapping, neighbours merged */
    uint32_t count, room;
};

void extent_map_clear(struct extent_map *map);
/* Covers whatever was in its range. */
void extent_map_put(struct extent_map *map, const struct extent *extent);
/* Records a complete view of [from, to): these extents, and holes between them. */
void extent_map_put_view(struct extent_map *map, const struct inode_view *view);

/* The part from `offset` on of the extent that holds it; false if that is not known. */
bool extent_map_find(const struct extent_map *map, uint64_t offset, struct extent *rest);
bool extent_map_is_whole(const struct extent_map *map);
uint64_t extent_map_allocated(const struct extent_map *map);
