/* What has changed between two epochs, read from the layers in between.
 *
 * By rule 3 of history.c, two snapshots see the same row or byte unless a layer from the older one
 * on, and before the newer, has a word on it. So these walks miss nothing, and their cost follows
 * the changes. They may also give what was changed back, or lies in another tree. */
#pragma once

#include "master/store/extents.h"

/* [from, to). The live tree is at UINT64_MAX. */
struct epochs {
    uint64_t from, to;
};

/* One scan for each layer, merged. Purging moves rows between layers, so a walk is resumed by what
 * it gave last, and never by the layer that this came from. */
struct changed_keys {
    struct scan *scans;
    size_t scans_count;
    struct key key;
};

/* The inodes above `after`, in order. */
void history_changed_inodes(struct changed_keys *walk, struct txn *txn, struct epochs epochs,
                            uint64_t after, struct arena *arena);
uint64_t history_next_inode(struct changed_keys *walk); /* 0 at the end */

/* The names of a live directory that follow `after` in a listing; for "", all. */
void history_changed_names(struct changed_keys *walk, struct txn *txn, struct epochs epochs,
                           uint64_t directory, const char *after, struct arena *arena);
const char *history_next_name(struct changed_keys *walk); /* until the next call; NULL at the end */

struct changed_bytes {
    struct extent_walk *walks;
    size_t walks_count;
};

/* Says nothing of bytes past the end of the file at either epoch. */
void history_changed_bytes(struct changed_bytes *walk, struct txn *txn, struct epochs epochs,
                           uint64_t ino, uint64_t from, struct arena *arena);
/* The first range [*start, *end) from `from` on, which must not go back between calls. */
bool history_next_bytes(struct changed_bytes *walk, uint64_t from, uint64_t *start, uint64_t *end);
