/* What is known of the names in one version of a directory. Needs no lock of its own. */
#pragma once

#include "common/wire/messages.h"

#define COOKIE_END UINT64_MAX

struct directory {
    uint64_t seed;
    GTree *names; /* in cookie order; one with the inode 0 is known to be absent */
    /* Every name with a cookie in (listed_from, listed_to] is here. */
    uint64_t listed_from, listed_to;
    size_t bytes;
};

struct directory *directory_new(uint64_t seed, bool empty);
void directory_free(struct directory *directory);

/* False if nothing is known of the name. Otherwise `*ino` is 0 for an absent one. */
bool directory_find(const struct directory *directory, const char *name, uint64_t *ino);
/* `entry->ino` may be 0. */
void directory_set(struct directory *directory, const struct entry *entry);
/* Records the answer to a listing from the cookie `from`. */
void directory_add_page(struct directory *directory, uint64_t from, const struct view *page);
bool directory_is_whole(const struct directory *directory);
/* The inode of the first known name after `*cookie`, which moves on to it; 0 if there is none. */
uint64_t directory_next(const struct directory *directory, uint64_t *cookie);
/* Takes it to a later version. */
void directory_replay(struct directory *directory, const struct name_changes *changes);
/* Fills in `entries` and `last` as the master would. False if what follows `from` is not known. */
bool directory_get_page(const struct directory *directory, uint64_t from, struct arena *arena,
                        struct view *page);
