/* Taking the snapshots that schedules ask for, and deleting those that they no longer keep. */
#pragma once

#include "master/tasks/task_context.h"

struct scheduler *scheduler_new(const struct task_context *context);
void scheduler_free(struct scheduler *scheduler);
void scheduler_step(struct scheduler *scheduler);

/* A name that sorts by time, such as 2026-01-31T120000Z. */
const char *scheduler_name_for_now(struct arena *arena);
/* One that the directory does not have yet, for a snapshot of this schedule. */
const char *scheduler_choose_name(struct txn *txn, uint64_t directory, const char *schedule,
                                  struct arena *arena);
