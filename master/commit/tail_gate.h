/* The part of tails that `apply` cannot decide: who waits for one, and when none is granted. Only
 * the thread that leads a group commit uses it. */
#pragma once

#include "master/leases/leases.h"

/* Starts zeroed. */
struct tail_gate {
    uint64_t closed_until_ms;
};

/* Before `apply`: takes out a wish for a tail that is not to be granted now. */
void tail_gate_prepare(const struct tail_gate *gate, struct log_record *record, bool nearly_full,
                       struct arena *arena);

/* Whether the record ends a tail. No other session has a lease on that file, from any term. */
bool tail_gate_is_return(struct txn *txn, const struct log_record *record);

/* After `apply`. False if the operation has met a tail: undo it, wait for the claim and try again.
 * `position` is the log's before it. */
bool tail_gate_admit(struct tail_gate *gate, struct sessions *sessions, struct txn *txn,
                     const struct op *op, bool behind, uint64_t position, struct claim *claim);
