/* The operations on quotas, and what other operations owe them. master/usage/ keeps the figures. */
#pragma once

#include "master/state/apply.h"

/* The number of that account, or 0 if the directory has no quotas of that kind. */
int quotas_find_account(struct txn *txn, uint64_t directory, const struct quota_owner *owner,
                        uint64_t *account, struct error *error);

/* Around the move of an inode from one directory to another. -EXDEV for a tree that comes under
 * quotas of owners, and is too large to be judged in one operation. */
void quotas_prepare_move(struct txn *txn, const struct attr *inode, uint64_t from, uint64_t to);
int quotas_finish_move(struct apply *apply, const struct attr *inode, uint64_t from, uint64_t to);
/* Once a directory has been removed. */
void quotas_forget(struct txn *txn, uint64_t directory);

/* -EDQUOT unless a new file of this size and owner would fit the directory, in place of `replaced`.
 */
int quotas_check_fit(struct apply *apply, uint64_t directory, const struct attr *file,
                     const struct attr *replaced);

/* Narrows what `df` shows to the tightest quotas on or above the directory. */
void quotas_narrow_space(struct txn *txn, uint64_t directory, struct space *space);
