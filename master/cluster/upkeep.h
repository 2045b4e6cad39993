/* The thread that submits the operations which the planner wants: seals, deletes and digests. */
#pragma once

#include "master/cluster/state.h"

bool upkeep_is_wanted(const struct cluster *cluster); /* needs the lock */
void *upkeep_run(void *argument);                     /* a struct cluster */
