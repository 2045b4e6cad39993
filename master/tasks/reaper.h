/* The background work of the namespace: ending sessions that lapse and reservations that run out,
 * reaping orphans, and noticing that the store can be written again. */
#pragma once

#include "master/tasks/task_context.h"

struct reaper *reaper_start(const struct task_context *context);
/* After sessions_stop. */
void reaper_join(struct reaper *reaper);
