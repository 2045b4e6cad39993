/* Plans one round of compaction, from the census and the extents in the store. */
#pragma once

#include "master/chunks/cluster/cluster_state.h"
#include "master/chunks/compact/compaction_plan.h"

/* These take the lock for short steps only: call them without it. */

/* Up to `count` finished layouts (struct layout) of at most `capacity` bytes each. Mending
 * fragmented files and emptying chunks get in each other's way, so a round does one or the other:
 * with `files_first`, the first if there is any to do. `*more` tells that some chunks have yet to
 * be examined. */
GArray *compaction_round_plan(struct cluster *cluster, size_t count, uint64_t capacity,
                              bool files_first, bool *more);

/* The extents that point into a chunk now, as struct file_extent; none if they cannot be read. */
GArray *compaction_read_extents(struct cluster *cluster, uint64_t chunk);
