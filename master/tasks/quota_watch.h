/* The leader's background work for quotas: recounts, and a warning when a soft limit is passed. */
#pragma once

#include "master/tasks/task_context.h"

struct quota_watch *quota_watch_new(const struct task_context *context);
void quota_watch_free(struct quota_watch *watch);

/* One commit at most. True if there is more to do at once. */
bool quota_watch_step(struct quota_watch *watch);
