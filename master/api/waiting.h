/* Requests that wait for leases, for sessions to join, or for a commit. Thread-safe.
 *
 * They are parked, and one thread looks at all of them whenever master/leases has made progress. So
 * a crowd of them costs neither threads, nor a wake-up each for every commit. */
#pragma once

#include "common/rpc/http_server.h"
#include "master/leases/sessions.h"

/* Part of a request's state. Set `may_go_on`, which must not wait, and zero the rest. */
struct waiter {
    bool (*may_go_on)(struct waiter *waiter);
    struct waker *waker;
    GList link; /* its `data` is NULL unless it waits */
};

struct waiting *waiting_start(struct sessions *sessions);
void waiting_free(struct waiting *waiting); /* after sessions_stop, if any request has come */

/* As http_exchange_park, until the waiter may go on. -E_BUSY if the master is stopping. */
int waiting_park(struct waiting *waiting, struct waiter *waiter, struct http_exchange *exchange,
                 uint64_t until_ms);
/* Before the handler touches anything that `may_go_on` does, and when the request is released. */
void waiting_leave(struct waiting *waiting, struct waiter *waiter);
