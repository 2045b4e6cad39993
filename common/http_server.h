/* An HTTP server over libmicrohttpd, with a thread for each connection, so handlers may block.
 *
 * It answers malformed JSON, wrong types, unknown routes and oversized bodies itself, with a 4xx
 * and a `failure`; it also answers GET /healthz. */
#pragma once

#include "common/messages.h"

/* Lives for one request. */
struct http_exchange {
    void *context; /* as given to http_server_add */
    struct arena *arena;
    struct error *error;
    const char *peer; /* the caller's numeric host, in brackets if IPv6 */
};

/* Gets the route's request struct, and fills in its zeroed reply struct. A negative code becomes a
 * `failure` with a fitting status: 503 and Retry-After for -E_BUSY. */
typedef int (*http_handler)(struct http_exchange *exchange, const void *request, void *reply);

struct http_server *http_server_new(void);
/* Before http_server_start. GET is taken as a POST of {}. */
void http_server_add(struct http_server *server, const struct route *route, http_handler handler,
                     void *context);
/* `listen` is HOST:PORT, and port 0 picks a free one. */
int http_server_start(struct http_server *server, const char *listen, struct error *error);
const char *http_server_address(const struct http_server *server); /* with the real port */
/* Waits for the handlers that are running, so wake those that block first. */
void http_server_free(struct http_server *server);
