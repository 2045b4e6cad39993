/* The thread that submits the operations which the planner wants: seals, deletes, digests and
 * stripes. */
#pragma once

#include "master/chunks/cluster/cluster_state.h"

void *chunk_updates_run(void *argument); /* a struct task_context */
