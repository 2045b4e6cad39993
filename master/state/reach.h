/* What is inside for a warrant, at the instant of a transaction. Nothing is remembered, so a
 * directory that is moved out is outside at once.
 *
 * 1. The subtree's directory is inside, and so is every inode with a name in one that is.
 * 2. A snapshot is where its directory is, with all that it holds.
 * 3. An inode without a name is where it lost its last, and a draft where it is meant to go.
 * 4. With a mapped uid, only directories that the user owns or may enter lead on. Inode numbers
 *    are easily guessed, so a path that it could not walk must be no way in.
 *
 * A warrant that does not confine reaches everything, and costs no look at the store. */
#pragma once

#include "common/auth/permissions.h"
#include "master/store/store.h"

/* False, too, if the warrant confines and there is no such inode. */
bool reach_inode(struct txn *txn, const struct warrant *warrant, uint64_t ino);
/* The same, but -ESTALE, in the very words that an absent inode gets. */
int reach_check(struct txn *txn, const struct warrant *warrant, uint64_t ino, struct error *error);

/* Whether the names in this directory are inside. */
bool reach_below(struct txn *txn, const struct warrant *warrant, uint64_t directory);

/* Whether something of `owner` was inside when it was below these directories, the root first. */
bool reach_lineage(struct txn *txn, const struct warrant *warrant, const uint64_t *lineage,
                   size_t count, uint32_t owner);

/* Points the way back of an inode that was read from the store at a name that is inside, so that
 * entries_name gives that one. False if it has none. */
bool reach_choose_name(struct txn *txn, const struct warrant *warrant, struct inode_row *inode);

/* The path of such an inode, by a name that is inside, which it chooses so. NULL if it has none. */
const char *reach_path(struct txn *txn, const struct warrant *warrant, struct inode_row *inode,
                       struct arena *arena);

/* Whether the chunk, or the one that it is a fragment of, is any business of the holder: it is
 * writing it, or may read a file that uses it. */
bool reach_chunk(struct txn *txn, const struct warrant *warrant, uint64_t chunk);

/* Makes attributes fit to be shown: the subtree's directory is its own parent, as the root is. */
static inline struct attr reach_shown(const struct warrant *warrant, struct attr attr)
{
    attr.parent = warrant && attr.ino == warrant->subtree ? attr.ino : attr.parent;
    return attr;
}

/* The inode with its ACL, if the warrant has use for that. */
struct guarded reach_guarded(struct txn *txn, const struct warrant *warrant,
                             const struct attr *inode, struct arena *arena);
