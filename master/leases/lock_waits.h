/* Who waits for which lock, in the order of arrival. It is not stored: a mount asks again in a new
 * term. Only the thread that is committing uses it, but for lock_waits_are_due.
 *
 * 1. When a waiter could have its lock, it is told, and it is then its turn. Later waiters that
 *    conflict with it are neither told nor granted. A request that does not wait still is.
 * 2. A turn lasts a thirtieth of the session's timeout. A session that misses one is passed over
 *    until it asks again, and then has its old place.
 * 3. A waiter also yields to an earlier one that cannot have its lock yet, as a reader does to a
 *    writer, but for one turn's time at most. Otherwise programs would hang that do not on Linux:
 *      a. A script holds a shared lock, and a writer queues.
 *      b. The script waits for a child, which wants a shared lock too.
 * 4. A wait without a number, as release 0.1.0 sends it, is told as soon as no holder is in its
 *    way. It has no turn, because its mount does not say when it stops waiting. */
#pragma once

#include "master/leases/sessions.h"

struct lock_waits *lock_waits_new(struct sessions *sessions);
void lock_waits_free(struct lock_waits *waits);

/* Before any record is applied: sets its refusal if it asks for a lock that it must not have now,
 * and takes back its wish for a delegation if others wait. */
void lock_waits_hold_back(struct lock_waits *waits, struct txn *txn, struct log_record *record,
                          struct arena *arena);

/* Whether fcntl locks would wait in a circle if the session waited for this one. */
bool lock_waits_would_deadlock(struct lock_waits *waits, struct txn *txn, uint64_t session,
                               const struct op_lock *op);

/* After each record that was admitted. For a waiter, it sets the result's `other`. */
void lock_waits_note(struct lock_waits *waits, struct txn *txn, const struct log_record *record,
                     struct result *result);

/* Ends the turns whose time is up. The first may be called from any thread. */
bool lock_waits_are_due(struct lock_waits *waits);
void lock_waits_tick(struct lock_waits *waits, struct txn *txn);
