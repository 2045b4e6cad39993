/* Recalling what a session has been left to do by itself: granting a file's locks, or syncing it
 * without a commit. Thread-safe.
 *
 * A delegation is stored, so it needs no lease until somebody wants it back. Its holder is then
 * given an exclusive one on a number that no inode has. Whatever touches or consults that number
 * recalls the lease and waits as for any other, and the mount releases it once it has returned the
 * locks, or the tail. An abandoned tail has no holder, and those who meet it wait for a replay. */
#pragma once

#include "master/leases/leases.h"

/* That number, if the inode's locks are delegated to a session other than `asker`; else 0. */
uint64_t delegations_demand(struct sessions *sessions, struct txn *txn, uint64_t ino,
                            uint64_t asker);

/* Whether the inode has a tail that is in the way of `asker`. `*number` is then the one
 * to wait for; or 0 for a replay. Both are for leases_claim_tail. */
bool delegations_demand_tail(struct sessions *sessions, struct txn *txn, uint64_t ino,
                             uint64_t asker, uint64_t *number);

/* Waits until all that was synced by now in the tree of `directory` is committed. -E_BUSY says what
 * it waits for. With `only_held` it does not wait for replays. */
int delegations_flush_tails(struct sessions *sessions, uint64_t directory, bool only_held,
                            uint64_t until_ms, struct error *error);
