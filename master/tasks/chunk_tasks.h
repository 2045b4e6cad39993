/* The threads that keep chunks in order: the planner, its operations, compaction and policies. */
#pragma once

#include "master/tasks/task_context.h"

struct chunk_tasks *chunk_tasks_start(struct task_context *context);
void chunk_tasks_join(struct chunk_tasks *tasks); /* after cluster_stop; may be NULL */
