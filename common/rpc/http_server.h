/* An HTTP server. A request has a thread only while one of its route's functions runs, and not
 * always the same one. Those may block, but a handler that would wait long parks its request.
 *
 * It answers malformed JSON, wrong types, unknown routes and whatever is past its limits itself,
 * with a `failure`; it also answers GET /healthz. */
#pragma once

#include "common/auth/tls_identity.h"
#include "common/base/metrics.h"
#include "common/env/waker.h"
#include "common/rpc/http_guard.h"
#include "common/rpc/http_limits.h"

/* Lives for one request. */
struct http_exchange {
    void *context; /* as given to http_server_add */
    struct arena *arena;
    struct error *error;
    const char *peer; /* the caller's numeric host, in brackets if IPv6 */
    const char *path;
    const struct principal *principal; /* has ROLE_NONE if the route needs no token */
    uint64_t body_length;              /* as declared; 0 if it was not */
    void *state;                       /* for the route's own use; starts as NULL */
    struct waker *waker;               /* see http_exchange_park */
    uint64_t parked_until_ms;          /* 0 unless it is parked */
    /* If a handler sets this, it is called once the handler will not run again. */
    void (*release)(struct http_exchange *exchange);
};

/* Both are NULL if the request has none. */
const char *http_exchange_argument(const struct http_exchange *exchange, const char *name);
const char *http_exchange_header(const struct http_exchange *exchange, const char *name);

/* From a handler: tells the caller that the work is moving, which restarts its stall clock. */
void http_exchange_reassure(const struct http_exchange *exchange);

/* For a JSON handler to return. The request then waits without a thread, until its waker is woken
 * or until `until_ms`, and the handler runs again, with its `state` and a fresh reply. Whoever was
 * given the waker must have forgotten it by the end of `release`. */
int http_exchange_park(struct http_exchange *exchange, uint64_t until_ms);

/* Gets the route's request struct, and fills in its zeroed reply struct. A negative code becomes a
 * `failure` with a fitting status: 503 and Retry-After for -E_BUSY. */
typedef int (*http_handler)(struct http_exchange *exchange, const void *request, void *reply);

/* The body of a raw route's 200 reply: `length` bytes of `data`, or else of `fd` from `offset`. */
struct http_body {
    const char *content_type;   /* may be NULL */
    const char *const *headers; /* further ones: names and values in turn, then NULL; may be NULL */
    uint64_t length;
    const void *data; /* static, or in the exchange's arena */
    int fd;           /* starts as -1; the server closes it */
    uint64_t offset;
    /* In place of those, for a body whose length is not known: puts up to `room` bytes in `buffer`
     * and returns how many. 0 ends the body, and a negative code breaks the connection. */
    long (*produce)(struct http_exchange *exchange, uint8_t *buffer, size_t room);
};

/* A route whose bodies are streamed bytes. Only `finish` is required. After the first failure only
 * `end` is called; the rest of the body is dropped, and the reply is a `failure`. */
struct http_raw_route {
    const char *method;
    const char *path; /* with a final '*', every path that starts so and has no route of its own */
    uint64_t body_max;
    int (*begin)(struct http_exchange *exchange);
    int (*receive)(struct http_exchange *exchange, const uint8_t *data, size_t length);
    int (*finish)(struct http_exchange *exchange, struct http_body *reply);
    /* Once the reply has gone, or the connection has; also when `begin` failed. */
    void (*end)(struct http_exchange *exchange);
    enum access access; /* with ACCESS_GRANT, `begin` must be what checks the grant */
};

struct http_server;

/* Serves the paths that a server does not have itself from routes that come and go. */
struct http_gate {
    /* Yields a server that was never started, whose routes stay valid until `leave(*pass)`. */
    int (*enter)(void *context, const struct http_server **routes, void **pass,
                 struct error *error);
    /* After the handler. A failure takes the place of its reply, or of its error. */
    int (*confirm)(void *context, void *pass, struct error *error);
    void (*leave)(void *pass);
    void *context;
};

struct http_server *http_server_new(void);
void http_server_set_gate(struct http_server *server, const struct http_gate *gate); /* copied */
/* Before http_server_start; copied. It also stands before the routes of the gate. */
void http_server_set_guard(struct http_server *server, const struct http_guard *guard);
/* Before http_server_start. `route` must outlive the server. The first that matches is taken. */
void http_server_add_raw(struct http_server *server, const struct http_raw_route *route,
                         void *context);
/* Before http_server_start: the memory of each connection. More suits long bodies, but all of it is
 * cleared after every request. */
void http_server_set_buffer(struct http_server *server, size_t size);
/* Before http_server_start. GET is taken as a POST of {}. */
void http_server_add(struct http_server *server, const struct route *route, http_handler handler,
                     void *context);
/* The same for a handler that is quick, and that others may be waiting for. It takes no turn. */
void http_server_add_prompt(struct http_server *server, const struct route *route,
                            http_handler handler, void *context);
/* Before http_server_start; without it, there are as many threads as blocked handlers. JSON
 * requests then take turns (http_turns.h), but for those of servers. A caller is a session of a
 * token. */
void http_server_set_threads(struct http_server *server, unsigned threads, unsigned turns,
                             unsigned turns_of_one);
void http_server_set_limits(struct http_server *server, const struct http_limits *limits);
/* Before http_server_start; without it, the server speaks no TLS. `identity` must outlive the
 * server, which hangs up on callers until that has a certificate. */
void http_server_set_tls(struct http_server *server, enum tls_mode mode,
                         struct tls_identity *identity);
/* Before http_server_start: answers GET /metrics, for anyone, with the counts of the process and of
 * this server's requests, and then with those of `source`. */
void http_server_add_metrics(struct http_server *server, const char *program,
                             struct metrics_source source);
/* `listen` is HOST:PORT, and port 0 picks a free one. */
int http_server_start(struct http_server *server, const char *listen, struct error *error);
const char *http_server_address(const struct http_server *server); /* with the real port */
bool http_server_speaks_tls(const struct http_server *server);     /* once it has started */
/* Goes on without TLS, in a server that has never had a certificate. */
int http_server_drop_tls(struct http_server *server, struct error *error);
/* Waits for the handlers that are running, so wake those that block first. */
void http_server_free(struct http_server *server);
