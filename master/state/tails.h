/* The tails of files, as they are stored. common/messages/tails.def has the rules. Those that keep
 * others away are in master/leases/delegations.h. */
#pragma once

#include "master/state/apply.h"

bool tails_get(struct txn *txn, uint64_t ino, struct tail_row *row);
bool tails_is_held_by(struct txn *txn, uint64_t ino, uint64_t session); /* and not abandoned */

/* Before a commit's extents are put in: whether they may be. */
int tails_admit_commit(struct apply *apply, const struct op_commit *op);
/* After that, or after a create. See tail_terms. */
void tails_pass(struct apply *apply, uint64_t ino, const struct tail_terms *terms);

/* Seals the session's chunks, and leaves those that have tails to be replayed. */
void tails_abandon(struct txn *txn, uint64_t session);

/* Counts each file below the directory that has a tail as read by the operation, which so waits
 * until it has none. */
void tails_touch_below(struct txn *txn, uint64_t directory);
