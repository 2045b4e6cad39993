/* Charging directories with what operations have put off: the growth of files with many names (see
 * master/usage/spread.h), and the carry rows of very deep trees (master/usage/usage.c). */
#pragma once

#include "master/tasks/task_context.h"

struct spreading {
    uint64_t file, directory; /* where each sweep goes on; 0 between two sweeps */
    uint64_t due_ms;
};

/* Two commits at most. True if there is more to do at once. */
bool spreading_step(struct spreading *spreading, const struct task_context *context);

/* Returns once all growth so far has been charged. */
int spreading_finish(struct store *store, struct committer *committer, struct error *error);
/* One whole sweep of the carry rows, which a new quota would otherwise book in one step. */
int spreading_book_carries(struct store *store, struct committer *committer, struct error *error);
