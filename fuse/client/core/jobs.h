/* The client's background threads: pools for work that blocks, and a timer for work that does not.
 */
#pragma once

#include "fuse/client/core/core.h"

/* Each kind has threads of its own, so that one that is stuck holds up no other. */
enum job_kind {
    JOB_UPLOAD,
    JOB_COMMIT,
    JOB_FETCH,
    JOB_DISTANT_FETCH, /* it mostly waits, so many run at once */
    JOB_LOCK,
    JOB_UNLOCK,
    JOB_RECLAIM,
    JOB_RETURN, /* of delegated locks, which may wait for a reclaim */
    JOB_CHORE,  /* so few are ever queued that each has a thread */
    JOB_KINDS,
};

/* Runs with the mutex held. `context` is the part that started it. It must end soon once the
 * client is stopping, and `caller` is gone then. */
typedef void (*job_function)(void *context, const struct caller *caller, void *argument);

void jobs_start(struct core *core);
void jobs_stop(struct core *core, const struct caller *caller); /* waits for every job */
void jobs_run(struct core *core, enum job_kind kind, job_function function, void *context,
              void *argument);

/* Has the listener's `tick` called by then. A tick asks again for what is not yet due. */
void jobs_tick_at(struct core *core, uint64_t when_ms);
