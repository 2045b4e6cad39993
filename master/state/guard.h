/* Holds an operation against the warrant in its log record. It runs inside `apply`, so its verdict
 * is that of the very instant of the change, and a standby comes to the same. */
#pragma once

#include "master/state/apply.h"

/* Fills in the operation that is to run in place of `sent`, as the mapped user's. An inode that is
 * outside is ESTALE before anything else is looked at, and so is one that is absent. An operation
 * that this module does not know is refused. */
int guard_admit(struct apply *apply, const struct op *sent, struct op *admitted);

/* Whether the role read may send it. A reader needs its session's floor, and shared locks. */
bool guard_suits_readers(const struct op *op);
