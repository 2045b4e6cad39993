/* The leader's background work for snapshots: schedules, restores and purging. */
#pragma once

#include "master/tasks/task_context.h"

/* A name that sorts by time, such as 2026-01-31T120000Z after `prefix`. */
const char *snapshot_tasks_name_for_now(const char *prefix, struct arena *arena);
/* One step of the directory's restore. A failure that will not pass ends the restore. */
int snapshot_tasks_continue_restore(struct committer *committer, uint64_t directory,
                                    struct error *error);
/* One step of each schedule, restore and purge that is due. True if more is due at once. */
bool snapshot_tasks_step(const struct task_context *context);
