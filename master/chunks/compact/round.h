/* The state of one round of planning: the layouts so far, and what has been read for them.
 *
 * These take the cluster's lock for short steps only. Call them without it, unless they say so. */
#pragma once

#include "master/chunks/cluster/cluster_state.h"
#include "master/chunks/compact/layout.h"

struct round {
    struct cluster *cluster;
    size_t count;      /* of layouts, at most */
    uint64_t capacity; /* of each */
    GArray *layouts;   /* struct layout: the finished ones */
    GArray *open;      /* struct layout: one for each policy */
    size_t extents_read;
    struct arena arena;
    GHashTable *segments; /* chunk id -> its segments, for those that were read */
};

/* With the lock, which it lets go of now and then: shows `gather` every shard of the census. */
void round_search(struct cluster *cluster,
                  void (*gather)(void *context, const struct census *census, size_t shard),
                  void *context);

void round_init(struct round *round, struct cluster *cluster, size_t count); /* with the lock */
GArray *round_finish(struct round *round); /* frees it, and returns its `layouts` */
/* It has its layouts or has read enough, or writers are waiting for the cleaner. */
bool round_is_over(struct round *round);

struct layout *round_open_layout(struct round *round, uint32_t policy);
/* The open layout of this policy; a fresh one if `segments` would not fit. */
struct layout *round_layout_for(struct round *round, uint32_t policy, const GArray *segments);
/* Finishes the layout if it is worthwhile, and puts a fresh one in its place. */
void round_close(struct round *round, struct layout *open);
void round_close_all(struct round *round);
/* Adds `segments`, which are all that is live in the chunk. */
void round_empty_into(struct round *round, struct layout *layout, uint64_t chunk,
                      const GArray *segments);

/* A copy of what the census has, without its copies, and counting plain bytes. It is not for
 * the functions of compressed.h. Zeroed if it is gone. */
struct chunk round_look_up(const struct round *round, uint64_t chunk);
/* The extents that point into a chunk now, as struct file_extent; none if they cannot be read. */
GArray *round_read_chunk(struct round *round, uint64_t chunk);
/* The chunk's segments. It also corrects the chunk's live bytes in the census, which its row
 * overstates where clones share some. */
GArray *round_measure(struct round *round, uint64_t chunk);
/* The round owns them. Empty for a chunk that nothing may be taken from now. */
const GArray *round_movable_segments(struct round *round, uint64_t chunk);
