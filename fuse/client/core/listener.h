/* The only way up: events that a part raises for those above it. client.c hands them out.
 * Each is called with the mutex held, and only `tick` may drop it. */
#pragma once

#include "common/env/caller.h"

struct client_listener {
    void *context;
    /* With it go its leases, credit and open chunks, and perhaps its locks. */
    void (*session_ended)(void *context);
    /* An operation was given up with its outcome unknown, or the last such has been settled. */
    void (*leases_in_doubt)(void *context);
    /* Someone waits for the write-behind queue to get to this position. */
    void (*position_wanted)(void *context, uint64_t position);
    /* The time that was given to jobs_tick_at has come. */
    void (*tick)(void *context, const struct caller *caller);
};
