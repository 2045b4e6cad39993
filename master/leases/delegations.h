/* Recalling the locks that a session grants by itself. Thread-safe.
 *
 * The delegation is stored, so it needs no lease until somebody wants it back. Its holder is then
 * given an exclusive one on a number that no inode has. Whatever touches or consults that number
 * recalls the lease and waits as for any other, and the mount releases it once it has returned the
 * locks. */
#pragma once

#include "master/leases/sessions.h"

/* That number, if the inode's locks are delegated to a session other than `asker`; else 0. */
uint64_t delegations_demand(struct sessions *sessions, struct txn *txn, uint64_t ino,
                            uint64_t asker);
