/* What is below each directory, and the quotas on that. usage.c has the format.
 *
 * entries.h and inodes.h charge directories as they change. No inode changes for it. */
#pragma once

#include "master/store/store.h"

struct charge {
    uint64_t directory;
    struct usage_row change;
    bool unbooked; /* it only counts against the directory's own quota: see spread.h */
};

void usage_add(struct usage_row *sum, const struct usage_row *part);

/* What a name of the inode adds to its directory, leaving out what is pending below it. */
struct usage_row usage_of_name(struct txn *txn, uint64_t directory, const struct attr *inode);

/* The directory has gained (+1) or lost (-1) a name of the inode. */
void usage_charge_name(struct txn *txn, uint64_t directory, const struct attr *inode, int sign);
/* Before a file is saved with another `allocated`. */
void usage_charge_growth(struct txn *txn, const struct inode_row *file);
void usage_charge_bytes(struct txn *txn, uint64_t directory, uint64_t bytes);
void usage_note_unbooked(struct txn *txn, uint64_t directory, uint64_t bytes);

/* Books the charges so far; the tree must be in order. With `enforce`, -EDQUOT if together they add
 * more than the credit spent to something that then passes its quota, with all credit counted. */
int usage_settle(struct txn *txn, bool enforce, struct error *error);

/* What has got as far as the directory, pending or carried, and is not booked there. */
struct usage_row usage_pending(struct txn *txn, uint64_t directory);

/* Exact once spreading_finish has returned. It climbs from each pending and carry row; the first
 * are few, and the others go within seconds. So its time does not depend on the size of the tree.
 */
struct usage_row usage_total(struct txn *txn, uint64_t directory);

/* The quota of a directory that has one, and all that counts against it. */
struct usage_row usage_of_quota(struct txn *txn, uint64_t directory, struct quota_row *quota);

/* 0 is no limit. */
void usage_set_quota(struct txn *txn, uint64_t directory, uint64_t bytes, uint64_t files);
/* Before the inode moves from one directory to the other. */
void usage_prepare_move(struct txn *txn, const struct attr *inode, uint64_t from, uint64_t to);

/* Walks up from a directory to each that has a quota, itself first. `*directory` is where the walk
 * goes on, and 0 at its end. Returns the one found, or 0. */
uint64_t usage_next_quota(struct txn *txn, uint64_t *directory, struct quota_row *quota);

/* Whether a quota on or above the inode is so near that a mount's queue of changes could pass it.
 * The bytes of a mount that writes `on_credit` never can. */
bool usage_is_cramped(struct txn *txn, const struct inode_row *inode, bool on_credit);
