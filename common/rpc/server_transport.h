/* What lies between an HTTP server's routes and the code that carries its connections.
 *
 * The routes' side is http_server.c, http_request.c (one request, from its header on), http_json.c
 * (the bodies of JSON routes) and http_reply.c. The programs link the transport in mhd/, and the
 * simulator its own. */
#pragma once

#include "common/rpc/http_metrics.h"
#include "common/rpc/http_server.h"
#include "common/rpc/http_status.h"
#include "common/rpc/http_turns.h"
#include "common/wire/json_bounds.h"

enum {
    HTTP_PARKED = 0, /* in place of a status */
    HTTP_TEXT_KEPT_MAX =
        64 << 10, /* a longer buffer is not kept for the connection's next request */
};

/* A JSON route is a raw route whose functions are http_json_receive and http_json_finish. */
struct binding {
    struct http_raw_route raw;
    const struct route *route;
    struct json_shape shape;     /* of its request */
    const struct field *session; /* of its request, or NULL */
    bool takes_turns;
    http_handler handler;
    void *context;
};

struct http_server {
    GHashTable *json_routes; /* path -> struct binding */
    GPtrArray *raw_routes;   /* of struct binding */
    struct http_gate gate;
    struct http_guard guard;
    size_t buffer_size;
    unsigned threads_max;
    struct http_turns *turns; /* may be NULL */
    struct http_limits limits;
    enum tls_mode tls_mode;
    struct tls_identity *identity;
    struct http_metrics *metrics; /* NULL unless it serves them */
    struct metrics_source metrics_source;
    const char *program;

    /* From the start on. */
    struct http_port *port; /* the transport's */
    _Atomic bool tls;
    char address[ADDRESS_MAX];
    _Atomic size_t json_memory; /* what long JSON requests have been charged */
};

/* Used by one thread at a time. It is the first member of the transport's own struct. */
struct connection {
    struct http_exchange exchange; /* first, so that it leads back here */
    struct http_server *server;
    char peer[ADDRESS_MAX];
    GString *text; /* a JSON request, and then its reply */
    struct arena arena;
    struct error error;
    struct http_visitor visitor;
    struct waker *waker;

    /* Of the current request. */
    const struct binding *binding; /* NULL unless its `end` is due */
    void *pass;                    /* from the gate, or NULL */
    const void *request;           /* once a JSON handler has been given it */
    struct route_metrics *counts;  /* NULL if the server keeps none */
    void *reply;
    struct http_turn turn;
    uint64_t turn_due_ms; /* 0 unless it is in line */
    uint64_t began_us;
    uint64_t received;
    size_t charged; /* to json_memory */
    int code;
    unsigned status; /* 0 if it follows from the code */
};

/* A transport defines these, and of http_server.h: http_server_start, http_server_drop_tls and the
 * three http_exchange functions. */

void http_port_close(struct http_port *port); /* waits for the handlers that are running */
/* Whether the caller has shown a token or a grant; and now it has. -E_BUSY if there is no room. */
bool http_connection_is_member(const struct connection *connection);
int http_connection_promote(struct connection *connection);

/* It calls these. `connection` starts zeroed, and the transport fills in its `peer`. */

void http_connection_init(struct connection *connection, struct http_server *server,
                          struct waker *waker);
void http_connection_clear(struct connection *connection);

/* The header has come. False if the reply is due at once, and the connection ends after it. */
bool http_request_begin(struct connection *connection, const char *method, const char *path);
/* A piece of the body has. False if the connection must be broken. */
bool http_request_receive(struct connection *connection, const char *data, size_t length);
/* Runs the route unless the request has failed, and returns the reply's status. After
 * HTTP_PARKED, it is to be called again once the waker is woken, or at the exchange's
 * `parked_until_ms`. */
unsigned http_request_finish(struct connection *connection, struct http_body *body);
/* After each http_request_begin, once the reply has gone or the connection has. */
void http_request_end(struct connection *connection);

/* The routes' side keeps these to itself. */

void http_request_release(struct connection *connection); /* the handler is done with it */
unsigned http_reply_make(struct connection *connection, struct http_body *body);
int http_json_receive(struct http_exchange *exchange, const uint8_t *data, size_t length);
int http_json_finish(struct http_exchange *exchange, struct http_body *body);
/* `body` points into `text` afterwards. */
void http_json_body(GString *text, const struct schema *schema, const void *value,
                    enum json_style style, struct http_body *body);
