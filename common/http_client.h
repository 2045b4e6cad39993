/* Blocking HTTP calls over libcurl, on connections that are kept and reused. Thread-safe. */
#pragma once

#include "common/caller.h"
#include "common/messages.h"

struct http_client *http_client_new(void);
void http_client_free(struct http_client *http);

struct http_peer {
    const char *address; /* HOST:PORT */
    uint64_t stall_ms;   /* give up after this long without a byte moving, connecting included */
};

/* One try. `reply` is the route's reply struct, and points into `arena` afterwards. Returns the
 * code in the server's failure reply, -E_UNREACHABLE, or what caller_check returned. libcurl may
 * send a request twice, so every route must bear that. */
int http_client_call(struct http_client *http, const struct http_peer *peer,
                     const struct route *route, const void *request, struct arena *arena,
                     void *reply, const struct caller *caller, struct error *error);
