/* The leader's background work for snapshots: restores and purging. */
#pragma once

#include "master/tasks/task_context.h"

/* One step of the directory's restore. A failure that will not pass ends the restore. */
int snapshot_tasks_continue_restore(struct committer *committer, uint64_t directory,
                                    struct error *error);
/* One step of each restore and purge that is due. True if more is due at once. */
bool snapshot_tasks_step(const struct task_context *context);
