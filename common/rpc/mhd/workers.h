/* The threads that serve a server's connections. Thread-safe.
 *
 * A connection has a thread only while there is something to do for it, and that thread may block.
 * Idle threads wait in one epoll, so the thread that the kernel wakes is the one that does the
 * work. One is added whenever the last idle one gets work. If none can be, work waits for a thread.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>

#include "common/base/error.h"
#include "common/env/waker.h"

enum work_verdict {
    WORK_AWAITS_INPUT, /* on `fd` */
    WORK_AWAITS_WAKER, /* or `until_ms` */
    WORK_GOES_ON,      /* after others have had their turn */
    WORK_IS_OVER,
};

/* It runs on one thread at a time. */
struct work {
    struct waker waker; /* first, so that it leads back here; set by workers_add */
    enum work_verdict (*run)(struct work *work);
    void (*end)(struct work *work); /* once it is over, or the workers stop */
    int fd;                         /* `run` may replace it, if it closes the old one */
    uint64_t until_ms;

    /* The workers', under their lock. */
    struct workers *workers;
    GList of_all, of_ready;
    GSequenceIter *parked;
    bool woken;
};

int workers_start(unsigned threads_max, struct workers **workers, struct error *error);
/* Waits for the work that is running, and ends all of it. */
void workers_stop(struct workers *workers);

void workers_add(struct workers *workers, struct work *work); /* it awaits input */
