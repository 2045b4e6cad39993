/* How long one disk keeps its callers waiting. Thread-safe, and it never blocks.
 *
 * Calls differ too much in size to be compared, so they only raise the question. It is answered by
 * *trials*: the same small write, flush and read on every disk of the cluster. */
#pragma once

#include <glib.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

enum {
    TRIALS_KEPT = 3
};

/* Lives with its thread, from disk_call_begin to disk_call_end. */
struct disk_call {
    struct disk_timing *timing;
    GList link;
    uint64_t serial;
    uint64_t began_us, work_before;
};

struct disk_timing {
    pthread_mutex_t lock; /* guards the rest */
    GQueue calls;         /* under way, the oldest first */
    uint64_t last_serial;
    uint64_t work;        /* of the calls that have had to wait, in bytes */
    uint64_t longest_us;  /* delay of a call since the last disk_timing_take_longest */
    uint64_t quickest_us; /* trial since the last disk_timing_review; 0 if there was none */
    struct trial {
        uint64_t delay_us, ended_ms;
    } trials[TRIALS_KEPT]; /* the latest first */
};

#define DISK_TIMING_INITIALIZER                                                                    \
    {                                                                                              \
        .lock = PTHREAD_MUTEX_INITIALIZER                                                          \
    }

void disk_call_begin(struct disk_timing *timing, struct disk_call *call);
void disk_call_end(struct disk_call *call, uint64_t bytes); /* that it has read or stored */
void disk_call_end_trial(struct disk_call *call);

/* The longest delay of a call that has ended since the last time, or is under way. */
uint64_t disk_timing_take_longest(struct disk_timing *timing);
uint64_t disk_timing_oldest_ms(struct disk_timing *timing); /* 0 if no call is under way */
bool disk_timing_is_idle(struct disk_timing *timing);
/* Until it is thawed, no call begins or ends, and every other function here waits. Returns the age
 * of the oldest call in microseconds, which is 0 only if there is none. */
uint64_t disk_timing_freeze(struct disk_timing *timing);
void disk_timing_thaw(struct disk_timing *timing);

struct disk_delays {
    uint64_t least_us; /* since the last review, as far as is known */
    uint64_t most_us;  /* of the recent trials, or of a call that drags on; 0 if there is none */
    uint64_t oldest;   /* the serial of the oldest call that is under way, or 0 */
    uint64_t oldest_ms;
};

/* Trials are recent for `recent_ms`, and a call drags on from a delay of `long_us`. */
struct disk_delays disk_timing_review(struct disk_timing *timing, uint64_t recent_ms,
                                      uint64_t long_us);
