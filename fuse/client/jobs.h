/* The client's background threads: pools for work that blocks, and a timer for work that does not.
 */
#pragma once

#include <glib.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

struct client;

/* Each kind has threads of its own, so that one that is stuck holds up no other. */
enum job_kind {
    JOB_UPLOAD,
    JOB_COMMIT,
    JOB_FETCH,
    JOB_LOCK,
    JOB_UNLOCK,
    JOB_CHORE, /* so few are ever queued that each has a thread */
    JOB_KINDS,
};

struct jobs {
    GThreadPool *pools[JOB_KINDS];
    uint32_t unfinished;
    pthread_t timer;
    pthread_cond_t wake;
    uint64_t due_ms;
};

/* Runs with the mutex held. It must end soon once the client is stopping. */
typedef void (*job_function)(struct client *client, void *argument);

void jobs_start(struct client *client);
void jobs_stop(struct client *client); /* waits for every job; may unlock */
void jobs_run(struct client *client, enum job_kind kind, job_function function, void *argument);

/* Has every module's tick function called by then. A tick asks again for what is not yet due. */
void jobs_tick_at(struct client *client, uint64_t when_ms);
