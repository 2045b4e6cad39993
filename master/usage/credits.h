/* The credit that sessions hold, and the accounts that an inode is under. credit.def has the rules.
 */
#pragma once

#include "master/store/store.h"

bool credits_are_used_by(struct txn *txn, uint64_t session);

uint64_t credits_held(struct txn *txn, uint64_t account, uint64_t session);
uint64_t credits_promised(struct txn *txn, uint64_t account); /* to all sessions */
void credits_set(struct txn *txn, uint64_t account, uint64_t session, uint64_t bytes);
void credits_drop_of_session(struct txn *txn, uint64_t session);

/* Takes what the session has of `wanted`. The operation may add that much to the account. */
void credits_spend(struct txn *txn, uint64_t session, const struct credit *wanted);
uint64_t credits_spent(struct txn *txn, uint64_t account); /* by this operation */

void credits_note_conflict(struct txn *txn, uint64_t account, bool redraw);

/* Has the credit of other sessions recalled in the accounts that a file has left with its owner. */
void credits_note_new_owner(struct txn *txn, const struct revision *revision);

/* The nearest account of a directory's own, from this one up; else ACCOUNT_CLUSTER. Whoever writes
 * a file there holds credit in it. */
uint64_t credits_nearest_account(struct txn *txn, uint64_t directory);
/* The attr.quota of the directory, and of files that have their only name there. */
uint64_t credits_quota_in(struct txn *txn, uint64_t directory);

/* Lists the accounts of a file or directory in `grant`, without any bytes. */
void credits_list_accounts(struct txn *txn, const struct inode_row *inode, struct arena *arena,
                           struct credit_grant *grant);
bool credits_cover(struct txn *txn, const struct inode_row *inode, uint64_t account);

/* Saves the walk up the tree for the next inode of the same directory. Zero it first. */
struct quota_memo {
    uint64_t directory, quota;
};

/* Fills in `quota` and `quota_as_of` of `shown`, for a session that uses credit. */
void credits_show_quota(struct txn *txn, const struct inode_row *inode, struct quota_memo *memo,
                        struct attr *shown);
