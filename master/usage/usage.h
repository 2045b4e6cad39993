/* What is below each directory, with a file counted for each of its names. usage.c has the format.
 * No inode changes for it. */
#pragma once

#include "master/store/store.h"

void usage_add(struct usage_row *sum, const struct usage_row *part);
bool usage_is_nothing(const struct usage_row *change);

/* What a name of the inode adds to its directory, leaving out what is pending below it. */
struct usage_row usage_of_name(struct txn *txn, uint64_t directory, const struct attr *inode);

/* Before the directory gains (+1) or loses (-1) the name. `nlink` counts that name either way. What
 * inodes_put changes is charged without a call. */
void usage_charge_name(struct txn *txn, uint64_t directory, const char *name,
                       const struct inode_row *inode, int sign);
void usage_charge_bytes(struct txn *txn, uint64_t directory, uint64_t bytes);

/* Books the operation so far, here and in the ledger; the tree must be in order. Then has
 * accounts_judge look at what that has added to each account. */
int usage_settle(struct txn *txn, bool enforce, struct error *error);

/* What has got as far as the directory, pending or carried, and is not booked there. */
struct usage_row usage_pending(struct txn *txn, uint64_t directory);

/* Exact once spreading_finish has returned. It climbs from each pending and carry row; the first
 * are few, and the others go within seconds. So its time does not depend on the size of the tree.
 */
struct usage_row usage_total(struct txn *txn, uint64_t directory);

/* Saves the directory's row in TABLE_QUOTAS, or with NULL deletes it. */
void usage_set_quota(struct txn *txn, uint64_t directory, const struct quota_row *quota);
/* Before the inode moves from one directory to the other. */
void usage_prepare_move(struct txn *txn, const struct attr *inode, uint64_t from, uint64_t to);

/* Walks up from a directory to each that has a quota, itself first. `*directory` is where the walk
 * goes on, and 0 at its end. Returns the one found, or 0. */
uint64_t usage_next_quota(struct txn *txn, uint64_t *directory, struct quota_row *quota);
