/* What a server checks before it reads a request's body: the protocol, the token, and the rule of
 * the route. */
#pragma once

#include "common/wire/messages.h"

#define PROTOCOL_HEADER "Gfsfs-Protocol"

struct http_exchange;

/* What a connection remembers of its caller, so that a token is verified once. Starts zeroed. */
struct http_visitor {
    char *token;    /* the latest that was accepted, or NULL; for g_free */
    uint64_t stamp; /* the guard's own */
    struct principal principal;
};

/* Called on the threads of the connections. */
struct http_guard {
    /* Fills in `visitor`. -E_BAD_TOKEN, or another code if it cannot tell now. */
    int (*identify)(void *context, const char *token, struct http_visitor *visitor,
                    struct error *error);
    /* Learns how each request ended. `route` and `request` are NULL unless a JSON handler ran. */
    void (*witness)(void *context, const struct http_exchange *exchange, const struct route *route,
                    const void *request, int code);
    void *context;
};

/* Sets exchange->principal, or fills in exchange->error. `guard` is zeroed in a server without one.
 */
int http_guard_admit(const struct http_guard *guard, struct http_visitor *visitor,
                     struct http_exchange *exchange, enum access access);
