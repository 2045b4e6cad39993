/* Who is waiting for a call, and when they stop: every wait that can be long takes one of these. */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

/* A NULL caller, like a zeroed one, waits for ever. */
struct caller {
    uint64_t deadline_ms;        /* on clock_ms; 0 for none */
    bool (*gone)(void *context); /* may be slow, so it is asked only once a wait drags on */
    void *context;
};

enum {
    CALLER_CHECK_MS = 200
}; /* how long a wait goes without caller_check */

/* 0, -ETIMEDOUT past the deadline, or -EINTR once the caller is gone. */
int caller_check(const struct caller *caller);

/* One wait on `cond`, for use in a loop around the condition. Returns as caller_check does.
 * `*checked_ms` starts at 0 and belongs to that loop. */
int caller_wait(const struct caller *caller, pthread_cond_t *cond, pthread_mutex_t *mutex,
                uint64_t *checked_ms);

/* Pauses between tries, doubling from 2 ms to 500 ms, with jitter. Starts zeroed. */
struct backoff {
    uint32_t tries;
};

/* Sleeps for the next pause, or `at_least_ms`. Returns as caller_check does. */
int backoff_wait(struct backoff *backoff, uint32_t at_least_ms, const struct caller *caller);
