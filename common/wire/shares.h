/* Adding up usage by directory, user and group. */
#pragma once

#include "common/wire/messages.h"

struct shares {
    struct arena *arena;
    GHashTable *places; /* in `items`, plus 1 */
    struct usage_share *items;
    size_t items_count;
};

#define SCOPED_SHARES(name, its_arena)                                                             \
    struct shares name __attribute__((cleanup(shares_end))) = {.arena = (its_arena)}
void shares_end(struct shares *shares); /* the items stay in the arena */

/* Adds to the item that has the same name, uid and gid. */
void shares_add(struct shares *shares, const struct usage_share *part);
