/* The leader's background work for the trash: the oldest items go when their time is up, or when
 * the chunkservers or the master's own disk are nearly full. */
#pragma once

#include "master/tasks/task_context.h"

struct trash_expiry *trash_expiry_new(const struct task_context *context);
void trash_expiry_free(struct trash_expiry *expiry);

/* Discards some of what is too old, or in the way. True if more is due at once. One thread. */
bool trash_expiry_step(struct trash_expiry *expiry);
