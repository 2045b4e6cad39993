/* What the files of the HTTP server share: http_server.c (routes, start and stop),
 * http_connection.c (one caller's socket), http_request.c (one request, from its header on),
 * http_json.c (the bodies of JSON routes) and http_reply.c. */
#pragma once

#include <microhttpd.h>

#include "common/rpc/http_door.h"
#include "common/rpc/http_metrics.h"
#include "common/rpc/http_server.h"
#include "common/wire/json_bounds.h"

enum {
    HTTP_TEXT_KEPT_MAX =
        64 << 10, /* a longer buffer is not kept for the connection's next request */
};

/* A JSON route is a raw route whose functions are http_json_receive and http_json_finish. */
struct binding {
    struct http_raw_route raw;
    const struct route *route;
    struct json_shape shape; /* of its request */
    http_handler handler;
    void *context;
};

struct http_server {
    GHashTable *json_routes; /* path -> struct binding */
    GPtrArray *raw_routes;   /* of struct binding */
    struct http_gate gate;
    struct http_guard guard;
    size_t buffer_size;
    struct http_limits limits;
    enum tls_mode tls_mode;
    struct tls_identity *identity;
    struct http_metrics *metrics; /* NULL unless it serves them */
    struct metrics_source metrics_source;
    const char *program;

    /* From the start on. */
    int listener;
    _Atomic bool tls;
    struct roster *roster;
    struct door *door;
    struct MHD_Daemon *daemon;
    char address[ADDRESS_MAX];
    _Atomic size_t json_memory; /* what long JSON requests have been charged */
};

/* One for each connection, and used by its thread alone. */
struct connection {
    struct http_exchange exchange; /* first, so that it leads back here */
    struct http_server *server;
    struct MHD_Connection *mhd;
    struct seat *seat;
    struct tls_loan *loan; /* NULL without TLS */
    char peer[ADDRESS_MAX];
    GString *text; /* a JSON request, and then its reply */
    struct arena arena;
    struct error error;
    struct http_visitor visitor;

    /* Of the current request. */
    const struct binding *binding; /* NULL unless its `end` is due */
    void *pass;                    /* from the gate, or NULL */
    long (*produce)(struct http_exchange *exchange, uint8_t *buffer, size_t room);
    const void *request;          /* once a JSON handler has been given it */
    struct route_metrics *counts; /* NULL if the server keeps none */
    uint64_t began_us;
    uint64_t received;
    size_t charged; /* to json_memory */
    int code;
    unsigned status; /* 0 if it follows from the code */
    bool linger;
};

/* libmicrohttpd's callbacks. */
void http_connection_notify(void *server, struct MHD_Connection *mhd, void **state,
                            enum MHD_ConnectionNotificationCode event);
enum MHD_Result http_request_step(void *server, struct MHD_Connection *mhd, const char *path,
                                  const char *method, const char *version, const char *data,
                                  size_t *length, void **state);
void http_request_end(void *server, struct MHD_Connection *mhd, void **state,
                      enum MHD_RequestTerminationCode how);

/* After a reply that left the body unread. The connection ends afterwards. */
void http_connection_linger(struct connection *connection);

int http_json_receive(struct http_exchange *exchange, const uint8_t *data, size_t length);
int http_json_finish(struct http_exchange *exchange, struct http_body *body);
/* `body` points into `text` afterwards. */
void http_json_body(GString *text, const struct schema *schema, const void *value,
                    enum json_style style, struct http_body *body);

/* Runs the route's `finish` unless the request has failed, and queues the reply. */
enum MHD_Result http_reply_send(struct connection *connection);
