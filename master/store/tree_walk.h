/* Goes through the extents of all files under a directory, in short transactions. What is renamed
 * meanwhile may be seen twice, or not at all. */
#pragma once

#include "master/store/store.h"

/* Called with no transaction open. False ends the walk. */
typedef bool (*extent_visitor)(void *context, uint64_t ino, const struct extent *extent);

/* `top` may also be a file. */
int tree_walk_extents(struct store *store, uint64_t top, extent_visitor visit, void *context,
                      struct error *error);
