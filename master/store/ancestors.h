/* The nearest directory on the way to the root that has some property, such as a quota.
 *
 * The answers of long searches are kept in memory, so that a very deep tree is climbed once, and
 * not for every operation. They change no result, so masters need not agree on them. */
#pragma once

#include "master/store/store.h"

struct ancestor_query {
    /* Of the directory it may look at: `mode`, `uid`, `gid`, `policy_own`, `trash_own`, whether it
     * has a name, a quota or rules, and its xattrs. Of the warrant, at all but the token. */
    bool (*test)(struct txn *txn, const struct warrant *warrant, const struct inode_row *directory);
    const struct warrant *warrant; /* may be NULL */
};

/* Starts with `directory` itself. False if none passes the test. */
bool ancestors_find(struct txn *txn, uint64_t directory, const struct ancestor_query *query,
                    struct arena *arena, struct inode_row *found);

/* The rest is for the store's own files. */

struct shortcuts *ancestors_new_shortcuts(void);
void ancestors_free_shortcuts(struct shortcuts *shortcuts);

/* Before the writer saves an inode, and before it puts or deletes a row of any table. */
void ancestors_note_inode(struct txn *txn, const struct inode_row *row);
void ancestors_note_row(struct txn *txn, enum table table, const struct key *key, bool deleting);
/* Whenever the writer's position may have gone back, and before it starts an operation. */
void ancestors_note_position(struct txn *txn);
