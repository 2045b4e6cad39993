/* Holding accounts to their caps on what snapshots and the trash keep.
 *
 * While any has a cap, all that those keep is counted again and again, in a tenth of the time at
 * most. An account that is past its cap loses its oldest trash in the next count. What snapshots
 * hold beyond the cap is stored, and takes room from its quota: see master/usage/accounts.h. */
#pragma once

#include "master/tasks/task_context.h"

struct history_caps *history_caps_new(const struct task_context *context);
void history_caps_free(struct history_caps *caps);

/* True if there is more to do at once. */
bool history_caps_step(struct history_caps *caps);
