/* The part of credit that `apply` decides: what the quotas allow. credit.def has the rules. */
#pragma once

#include "master/state/apply.h"
#include "master/usage/accounts.h"

/* What to add to `held`, the session's credit after its need, if `spare` is promised to nobody. */
uint64_t credit_top_up(uint64_t held, uint64_t spare);
bool credit_is_contested(const struct credit_terms *terms, uint64_t account);

/* Gives a session that has just been opened its first credit, and shows what it holds. */
void credit_grant_at_open(struct apply *apply, const struct op_open_session *op, bool is_new);

/* Before the inode leaves the directory `from` for `to`. */
void credit_note_move(struct txn *txn, const struct attr *inode, uint64_t from, uint64_t to);
/* Before the inode gets one more name, in `directory`. */
void credit_note_name(struct txn *txn, const struct inode_row *inode, uint64_t directory);
/* After the account's room may have shrunk below the credit in it. */
void credit_note_less_room(struct txn *txn, uint64_t account);
/* After the account's limits have been set. The directory was under the scopes `before`. */
void credit_note_quota(struct txn *txn, uint64_t directory, const struct scopes *before,
                       uint64_t account);

/* -EDQUOT or -ENOSPC unless the holes in the range could be filled now. Sets nothing aside. */
int credit_check_range(struct apply *apply, const struct inode_row *file,
                       const struct op_fallocate *op);
