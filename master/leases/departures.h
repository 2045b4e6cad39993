/* A directory that is moved, or closed to a user, takes all below it out of a confined session's
 * reach, though none of those inodes changes. So that operation breaks the session's leases on them
 * too: the mount commits what it has queued while it still may, and keeps nothing cached. */
#pragma once

#include "master/leases/sessions.h"

struct departures {
    struct departure *items;
    size_t items_count;
};

/* Before the operation is applied: what it may take from whom. Without confined sessions, nothing.
 */
struct departures departures_foresee(struct sessions *sessions, struct txn *txn,
                                     const struct op *op, struct arena *arena);

/* After it: adds the leases on what has gone to its effects. */
void departures_break_leases(struct sessions *sessions, struct txn *txn,
                             const struct departures *departures);
