/* Ends the holds of backups: when their time is up, early if room has run out, and at once if the
 * backup was given up, or its master died, before the hold was narrowed. */
#pragma once

#include "master/tasks/task_context.h"

void hold_expiry_step(const struct task_context *context);
