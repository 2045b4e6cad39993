/* What commands need of the changes that write-behind mounts have queued. Thread-safe. */
#pragma once

#include "master/leases/sessions.h"

/* Waits until write-behind mounts have committed all that they have returned by now, if any of it
 * may be in the tree of `directory`. They keep their leases. -E_BUSY names one that has not, and
 * that one lapses unless it does so within its timeout. */
int queues_flush(struct sessions *sessions, uint64_t directory, uint64_t until_ms,
                 struct error *error);
/* The same for one who goes on in any case, and for whom no session need lapse. */
void queues_try_flush(struct sessions *sessions, uint64_t directory, uint64_t until_ms);

/* Recalls the session's exclusive lease on the inode, if it has one, and does not wait. */
void queues_end_exclusive(struct sessions *sessions, uint64_t id, uint64_t ino);
/* Likewise all of every session. */
void queues_end_all_exclusive(struct sessions *sessions);
