/* Carries out the master's jobs on a few threads, and keeps their outcomes until it has them.
 *
 * Seals and deletes have a thread of their own and run in order. Any other job starts only after
 * those that came before it, so a delete cannot overtake the copy that was meant to follow it. */
#pragma once

#include "chunkd/jobs/job_context.h"

struct job_pool *job_pool_new(struct job_context *server);
void job_pool_free(struct job_pool *pool); /* stops the jobs that are running */

/* The rest is for the heartbeat's thread. */

/* Copies the job. One whose id is known is ignored. With `refusal`, it fails with that message
 * unless it changes nothing. */
void job_pool_submit(struct job_pool *pool, const struct job *job, const char *refusal);
/* Stops every job and forgets its outcome: the master that gave them has been replaced. */
void job_pool_abandon(struct job_pool *pool);

/* The set of the chunks, by id, whose deletes are not over. The caller destroys it. */
GHashTable *job_pool_list_deletes(struct job_pool *pool);
void job_pool_report(struct job_pool *pool, struct arena *arena, struct heartbeat *heartbeat);
void job_pool_reported(struct job_pool *pool, const struct heartbeat *heartbeat);

/* After the disks have been judged. While one is shunned, the jobs of the others pass it by. */
void job_pool_review(struct job_pool *pool);
