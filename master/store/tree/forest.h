/* Ordered tables of keys and values: copy-on-write B+trees, in which no damage goes unnoticed.
 * A forest is one version of them all, for one thread at a time.
 *
 * Functions return 0 or a negative code: -ENOENT if there is no such row, and else what pager_load
 * or a write has returned. A key or value that they yield lasts until the forest's next change, or
 * until `pinned` has grown by FOREST_PINS; a call that reads a short row adds at most 2. */
#pragma once

#include "master/store/tree/pager.h"

enum {
    FOREST_PINS = 64,
};

/* A copy of a place in a tree. */
struct bookmark {
    unsigned tree;
    size_t length;
    uint16_t piece;
    uint8_t key[CELL_KEY_MAX];
};

struct forest {
    struct pager *pager;
    struct version *version;
    struct root *roots;
    struct cursor *cursors[TREES_MAX];

    /* What has been yielded from these may still be in use. */
    struct page *pins[FOREST_PINS];
    uint64_t pinned; /* ever */

    /* Of the latest page that could not be loaded: */
    struct link faulty;
    struct bookmark fault; /* what was looked for there */
    struct bookmark
        after_fault; /* where the next page starts; in the next tree, if there is none */

    struct edits *edits; /* only the writer's has any; see edit.h */
};

/* Takes over one of the version's `readers`. */
void forest_open(struct forest *forest, struct pager *pager, struct version *version);
void forest_close(struct forest *forest);

/* Replaces the bytes with a copy that lasts as long as what the forest yields itself. */
void forest_keep(struct forest *forest, struct bytes *bytes);

int forest_find(struct forest *forest, unsigned tree, struct bytes key, struct bytes *value);

enum direction {
    AT_OR_AFTER,
    AFTER,
    AT_OR_BEFORE,
    BEFORE
};

/* Moves `*key` to the nearest row in that direction that shares its first `prefix` bytes. */
int forest_seek(struct forest *forest, unsigned tree, enum direction direction, size_t prefix,
                struct bytes *key, struct bytes *value);

struct place bookmark_place(const struct bookmark *bookmark);
void bookmark_set(struct bookmark *bookmark, unsigned tree, struct place place);
