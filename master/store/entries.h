/* The names in directories, and the way back from an inode to its names. */
#pragma once

#include "master/store/store.h"

/* The inode that has this name, or 0. */
uint64_t entries_find(struct txn *txn, uint64_t directory, const char *name);
/* The same with its type. `entry` points to `name`. */
bool entries_get(struct txn *txn, uint64_t directory, const char *name, struct entry *entry);
/* The entry that follows `name`, which need not exist, in a listing; for "", the first. */
bool entries_after(struct txn *txn, uint64_t directory, const char *name, struct arena *arena,
                   struct entry *entry);
/* The `link_hint` of an inode with this name. */
uint32_t entries_hint(struct txn *txn, const char *name);
uint32_t entries_hint_of(uint64_t cookie); /* hints start at 1, and rise with cookies */

/* Both keep the back-pointers of `inode`, which the caller saves. Neither counts links or
 * charges usage: see usage_charge_name. */
void entries_add(struct txn *txn, uint64_t directory, const char *name, struct inode_row *inode);
void entries_remove(struct txn *txn, uint64_t directory, const char *name, struct inode_row *inode);

/* Walks a directory's entries whose cookies are above `cookie`. */
void entries_start(struct scan *scan, struct txn *txn, uint64_t directory, uint64_t cookie);
void entries_start_at_hint(struct scan *scan, struct txn *txn, uint64_t directory, uint32_t hint);
/* The name lasts until the next call. */
bool entries_next(struct scan *scan, struct entry *entry, uint64_t *cookie);

/* A walk over the directories in which a live inode has names, by their numbers. */
struct parent_walk {
    uint64_t directory, names; /* the current one, and how many names it has there */
    uint64_t own;              /* `link_parent`, until it has been passed */
    struct scan links;
    bool more; /* `links` is on a row that has not been counted */
};

/* Leaves out the directories below the number `from`. */
void entries_start_parents(struct parent_walk *walk, struct txn *txn, const struct inode_row *inode,
                           uint64_t from);
bool entries_next_parent(struct parent_walk *walk);
/* How many of its names in the directory have a lower hint. */
uint64_t entries_count_before(struct txn *txn, const struct inode_row *inode, uint64_t directory,
                              uint32_t hint);

/* The name that the inode has in its `link_parent`, or NULL. */
const char *entries_name(struct txn *txn, const struct inode_row *inode, struct arena *arena);

/* The directories from the root down to this one, both included. Returns how many. */
size_t entries_lineage(struct txn *txn, uint64_t directory, struct arena *arena,
                       uint64_t **lineage);

/* One path of any inode, from the root. An orphan's is its last, followed by " (deleted)"; a part
 * that cannot be named any more is "<inode N>". */
const char *entries_path(struct txn *txn, uint64_t ino, struct arena *arena);
