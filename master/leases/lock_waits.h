/* Who waits for which lock. It is not stored: a mount that waits asks again every few seconds.
 * Only the thread that is committing uses it. */
#pragma once

#include "master/leases/sessions.h"

struct lock_waits *lock_waits_new(struct sessions *sessions);
void lock_waits_free(struct lock_waits *waits);

/* Whether fcntl locks would wait in a circle if the session waited for this one. */
bool lock_waits_would_deadlock(struct lock_waits *waits, struct txn *txn, uint64_t session,
                               const struct op_lock *op);

/* After each lock operation that was admitted, with its outcome. */
void lock_waits_note(struct lock_waits *waits, struct txn *txn, uint64_t session,
                     const struct op_lock *op, int code);

/* Tells those who wait on the inode that its locks have changed. */
void lock_waits_wake(struct lock_waits *waits, uint64_t ino);
