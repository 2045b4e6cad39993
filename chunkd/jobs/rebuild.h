/* The jobs that make a sealed chunk out of slices from other servers: copy, replace and compact. */
#pragma once

#include "chunkd/jobs/job_context.h"

/* Keeps all of a server's jobs together within repair_rate and zone_rate. Starts zeroed. */
struct pace {
    _Atomic uint64_t free_at_us; /* when the bytes that were let through are paid for */
    _Atomic uint64_t zone_free_at_us;
};

struct rebuild {
    struct job_context *server;
    struct pace *pace;
    const struct job *job;
    const struct caller *caller;
};

/* A job that is given twice finds its work done. */
bool rebuild_is_done(const struct rebuild *rebuild, uint32_t slices);

/* On failure, whatever copy was here is as it was. */
int rebuild_copy(const struct rebuild *rebuild, bool trust_own, struct error *error);
int rebuild_compact(const struct rebuild *rebuild, struct error *error);
