/* The names in directories, and the way back from an inode to its names. */
#pragma once

#include "master/store/store.h"

/* The inode that has this name, or 0. */
uint64_t entries_find(struct txn *txn, uint64_t directory, const char *name);

/* Both keep the back-pointers of `inode`, which the caller saves. Neither counts links. */
void entries_add(struct txn *txn, uint64_t directory, const char *name, struct inode_row *inode);
void entries_remove(struct txn *txn, uint64_t directory, const char *name, struct inode_row *inode);

/* Walks a directory's entries whose cookies are above `cookie`. */
void entries_start(struct scan *scan, struct txn *txn, uint64_t directory, uint64_t cookie);
/* The name lasts until the next call. */
bool entries_next(struct scan *scan, struct entry *entry, uint64_t *cookie);

/* The name that the inode has in its `link_parent`, or NULL. */
const char *entries_name(struct txn *txn, const struct inode_row *inode, struct arena *arena);

/* One path of any inode, from the root. An orphan's is its last, followed by " (deleted)"; a part
 * that cannot be named any more is "<inode N>". */
const char *entries_path(struct txn *txn, uint64_t ino, struct arena *arena);
