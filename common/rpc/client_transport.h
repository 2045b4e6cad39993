/* What lies between http_client.h and the code that carries its requests.
 *
 * A transport defines `struct http_client` and `struct http_transfer`, and every function of
 * http_client.h but http_client_request and http_client_call. The programs link the one in curl/,
 * and the simulator its own. What a transport must decide the same way as any other is here. */
#pragma once

#include "common/rpc/http_client.h"

/* When a transfer is given up. */
struct http_watchdog {
    const struct http_request *request;
    const struct caller *caller;
    uint64_t stall_ms;
    uint64_t moved_ms; /* when a byte last moved */
    uint64_t checked_ms;
};

struct http_watchdog http_watchdog_start(const struct http_peer *peer,
                                         const struct http_request *request,
                                         const struct caller *caller);
/* How long the transport may wait before the next check. */
long http_watchdog_pause_ms(const struct http_watchdog *watchdog);
/* `moved`: in either direction, since the last check. A negative code ends the transfer. */
int http_watchdog_check(struct http_watchdog *watchdog, bool moved, const char *address,
                        struct error *error);

/* The code and message of a reply whose status is not 2xx. `error` is not NULL. */
int http_failure_read(const char *address, long status, const GString *body, struct error *error);
