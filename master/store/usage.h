/* What is below each directory, and the quotas on that. usage.c has the format.
 *
 * entries.h and inodes.h charge directories as they change. No inode changes for it. */
#pragma once

#include "master/store/store.h"

struct charge {
    uint64_t directory;
    struct usage_row change;
};

void usage_add(struct usage_row *sum, const struct usage_row *part);

/* What a name of the inode adds to its directory, leaving out what is pending below it. */
struct usage_row usage_of_name(struct txn *txn, const struct attr *inode);

/* The directory has gained (+1) or lost (-1) a name of the inode. */
void usage_charge_name(struct txn *txn, uint64_t directory, const struct attr *inode, int sign);
/* Before a file is saved with another `allocated`. */
void usage_charge_growth(struct txn *txn, const struct inode_row *file);
/* The directory, which was empty, has been removed. */
void usage_forget(struct txn *txn, uint64_t directory);

/* Books the charges so far; the tree must be in order. With `enforce`, -EDQUOT if together they add
 * more than the credit spent to something that then passes its quota, with all credit counted. */
int usage_settle(struct txn *txn, bool enforce, struct error *error);

/* What has been charged to the directory itself, and is not booked yet. */
struct usage_row usage_pending(struct txn *txn, uint64_t directory);

/* Exact, in time that does not depend on the size of the tree. */
struct usage_row usage_total(struct txn *txn, uint64_t directory);

/* A zeroed quota removes it. */
void usage_set_quota(struct txn *txn, uint64_t directory, const struct quota_row *quota);

/* Walks up from a directory to each that has a quota, itself first. `*directory` is where the walk
 * goes on, and 0 at its end. Returns the one found, or 0. */
uint64_t usage_next_quota(struct txn *txn, uint64_t *directory, struct quota_row *quota);

/* Whether a quota on or above the inode is so near that a mount's queue of changes could pass it.
 * The bytes of a mount that writes `on_credit` never can. */
bool usage_is_cramped(struct txn *txn, const struct inode_row *inode, bool on_credit);
