/* Which storage policy each inode has, and noticing that a chunk's differs from its files'.
 *
 * 1. attr.policy is the nearest setting: the inode's own, or else, going up from its directory, the
 *    first rule that matches its name or the first directory's own policy.
 * 2. Where that is not so yet, an inode above has a row in TABLE_SWEEPS. So has a file whose policy
 *    has changed since its chunks last heard of it.
 * 3. A chunk whose `doubts` is 0 and that is not `mixed` has the policy of every file in it, or
 *    what a rule by age makes of that, but for those of rule 2. The cluster reviews the others, and
 *    each chunk that comes of age: see master/tasks/reviewer.h. */
#pragma once

#include "master/store/store.h"

/* For a new inode, which attr_for_create has made. */
void policies_match_rules(struct txn *txn, const struct attr *directory, const char *name,
                          struct attr *inode);

/* For an inode that has come to be `name` in `directory`. The caller saves it. */
void policies_follow_name(struct txn *txn, const struct attr *directory, const char *name,
                          struct attr *inode);

/* For a new directory that takes the place of `model`. A snapshot keeps no rules. */
void policies_copy_rules(struct txn *txn, const struct attr *model, const struct attr *directory);

/* The policy that the owner of an extent asks for. False for a snapshot, which asks for none. */
bool policies_of_owner(struct txn *txn, uint64_t ino, uint32_t *policy);

/* A file with `policy` now uses the chunk. True if that has changed the row. */
bool policies_note_use(struct chunk_row *row, uint32_t policy);
void policies_note_chunk(struct txn *txn, uint64_t chunk, uint32_t policy); /* and saves it */

/* The policy that words for this inode, or for its rule for `pattern`, are to change. It is right
 * even before a sweep has come by. */
uint32_t policies_find_present(struct txn *txn, const struct inode_row *inode, const char *pattern);

/* Calls `visit` for each rule that is in force in `directory`, the strongest first, until it
 * returns true. Returns the directory where that happened, or else the nearest that has a policy of
 * its own, or else 0. */
typedef bool (*rule_visitor)(void *context, uint64_t directory, const struct policy_rule *rule);
uint64_t policies_walk_rules(struct txn *txn, const struct attr *directory, rule_visitor visit,
                             void *context);
