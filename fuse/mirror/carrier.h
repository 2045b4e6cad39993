/* Takes the bytes of pages from the source's chunkservers to the destination's. Thread-safe.
 *
 * All ranges of a page go end to end into one draft, whose extents the master then shares out among
 * the files. So a thousand small files cost the round trips of one large one. */
#pragma once

#include "fuse/mirror/mirror.h"

/* It opens its two sessions when the first page has bytes. */
struct carrier *carrier_new(const struct mirror_order *order);
void carrier_free(struct carrier *carrier);
/* Makes all calls that are under way, and all later ones, fail with -EINTR. */
void carrier_stop(struct carrier *carrier);

/* A draft that is filled anew for each page. It starts zeroed, and goes with the carrier. */
struct stage {
    uint64_t ino;
    struct handle *handle;
};

/* Stores the page's bytes durably, fills in its `draft` and `staged`, and counts the bytes. */
int carrier_stage(struct carrier *carrier, struct stage *stage, struct mirror_page *page,
                  struct arena *arena, uint64_t *bytes, struct error *error);
