/* The thread that carries a change of policy down to the files, and from them to their chunks.
 * It also gives a chunk that has come of age the policy that follows after=.
 *
 * What remains to be done is in the store (see master/state/policies.h), so any master can go
 * on with it. A chunk takes the safest policy of its files; compaction then parts a mixed one. */
#pragma once

#include "master/chunks/cluster/cluster_state.h"

void *reviewer_run(void *argument); /* a struct task_context */

bool reviewer_has_sweeps(struct cluster *cluster); /* without the lock */

/* With the lock, which it lets go of meanwhile. If a change of policy has yet to reach its chunks,
 * wakes the reviewer and waits for it. */
void reviewer_catch_up(struct cluster *cluster, uint64_t until_ms);
