#include "common/rpc/http_server.h"

#include <gnutls/abstract.h>
#include <limits.h>
#include <unistd.h>

#include "common/rpc/http_server_private.h"
#include "common/rpc/listener.h"

enum {
    BUFFER_SIZE = 32 << 10,
    STACK_SIZE = 1 << 20,
};

#define TLS_PRIORITIES                                                                             \
    "NORMAL:-VERS-ALL:+VERS-TLS1.3:+VERS-TLS1.2:-CIPHER-ALL:+AES-128-GCM:+AES-256-GCM:+CHACHA20-"  \
    "POLY1305:-RSA"

static int healthz(struct http_exchange *exchange, struct http_body *body)
{
    (void)exchange;
    *body = (struct http_body){.content_type = "text/plain", .data = "ok\n", .length = 3, .fd = -1};
    return 0;
}

struct http_server *http_server_new(void)
{
    struct http_server *server = g_new0(struct http_server, 1);
    server->json_routes = g_hash_table_new_full(g_str_hash, g_str_equal, NULL, g_free);
    server->raw_routes = g_ptr_array_new_with_free_func(g_free);
    server->buffer_size = BUFFER_SIZE;
    server->limits = HTTP_LIMITS_DEFAULT;
    server->tls_mode = TLS_OFF;
    server->listener = -1;
    static const struct http_raw_route health = {"GET", "/healthz", .finish = healthz,
                                                 .access = ACCESS_OPEN};
    http_server_add_raw(server, &health, NULL);
    return server;
}

void http_server_add(struct http_server *server, const struct route *route, http_handler handler,
                     void *context)
{
    struct json_shape shape = json_shape_of(route->request());
    uint64_t body_max = shape.unbounded ? HTTP_JSON_BODY_MAX : HTTP_SHORT_BODY_MAX;
    if (route->access == ACCESS_OPEN)
        body_max = HTTP_OPEN_BODY_MAX;
    struct binding *binding = g_new(struct binding, 1);
    *binding = (struct binding){.raw = {.body_max = body_max,
                                        .receive = http_json_receive,
                                        .finish = http_json_finish,
                                        .access = route->access},
                                .route = route,
                                .shape = shape,
                                .handler = handler,
                                .context = context};
    bool is_new = g_hash_table_insert(server->json_routes, (char *)route->path, binding);
    INVARIANT(is_new);
}

void http_server_add_raw(struct http_server *server, const struct http_raw_route *route,
                         void *context)
{
    struct binding *binding = g_new(struct binding, 1);
    *binding = (struct binding){.raw = *route, .context = context};
    g_ptr_array_add(server->raw_routes, binding);
}

static int scrape(struct http_exchange *exchange, struct http_body *body)
{
    struct http_server *server = exchange->context;
    g_autoptr(GString) text = g_string_new(NULL);
    struct metrics_page page = {.text = text};
    metrics_put_process(&page, server->program);
    http_metrics_collect(server->metrics, &page);
    if (server->identity)
        metrics_put(&page, "gfsfs_tls_certificate_expiry_timestamp_seconds",
                    "When the certificate that this server shows expires; 0 without one.",
                    (uint64_t)MAX(tls_identity_expiry(server->identity), 0));
    server->metrics_source.collect(server->metrics_source.context, &page);
    body->content_type = "text/plain; version=0.0.4; charset=utf-8";
    body->data = arena_copy(exchange->arena, text->str, text->len);
    body->length = text->len;
    return 0;
}

void http_server_add_metrics(struct http_server *server, const char *program,
                             struct metrics_source source)
{
    static const struct http_raw_route route = {"GET", "/metrics", .finish = scrape,
                                                .access = ACCESS_OPEN};
    server->metrics = http_metrics_new();
    server->metrics_source = source;
    server->program = program;
    http_server_add_raw(server, &route, server);
}

void http_server_set_gate(struct http_server *server, const struct http_gate *gate)
{
    server->gate = *gate;
}

void http_server_set_guard(struct http_server *server, const struct http_guard *guard)
{
    server->guard = *guard;
}

void http_server_set_buffer(struct http_server *server, size_t size)
{
    server->buffer_size = size;
}

void http_server_set_limits(struct http_server *server, const struct http_limits *limits)
{
    server->limits = *limits;
}

void http_server_set_tls(struct http_server *server, enum tls_mode mode,
                         struct tls_identity *identity)
{
    server->tls_mode = mode;
    server->identity = identity;
}

/* libmicrohttpd insists on a source of certificates, though each connection is lent its own. */
static int no_certificate(gnutls_session_t session, const gnutls_datum_t *authorities,
                          int authority_count, const gnutls_pk_algorithm_t *algorithms,
                          int algorithm_count, gnutls_pcert_st **chain, unsigned *chain_length,
                          gnutls_privkey_t *key)
{
    (void)session, (void)authorities, (void)authority_count, (void)algorithms,
        (void)algorithm_count, (void)key;
    *chain = NULL;
    *chain_length = 0;
    return -1;
}

/* The door accepts, and the roster counts and keeps the time, so libmicrohttpd does none of it. */
static struct MHD_Daemon *start_daemon(struct http_server *server)
{
    struct MHD_OptionItem tls_options[] = {
        {server->tls ? MHD_OPTION_HTTPS_PRIORITIES : MHD_OPTION_END, 0, TLS_PRIORITIES},
        {MHD_OPTION_HTTPS_CERT_CALLBACK, 0, no_certificate},
        {MHD_OPTION_END, 0, NULL},
    };
    // clang-format off
    return MHD_start_daemon(
        MHD_USE_THREAD_PER_CONNECTION | MHD_USE_POLL_INTERNAL_THREAD | MHD_USE_ITC |
            MHD_USE_NO_LISTEN_SOCKET | MHD_USE_SUPPRESS_DATE_NO_CLOCK |
            (server->tls ? MHD_USE_TLS : 0),
        0, NULL, NULL, http_request_step, server,
        MHD_OPTION_ARRAY, tls_options,
        MHD_OPTION_CONNECTION_LIMIT, (unsigned)INT_MAX,
        MHD_OPTION_CONNECTION_MEMORY_LIMIT, server->buffer_size,
        MHD_OPTION_THREAD_STACK_SIZE, (size_t)STACK_SIZE,
        MHD_OPTION_NOTIFY_CONNECTION, http_connection_notify, server,
        MHD_OPTION_NOTIFY_COMPLETED, http_request_end, server,
        MHD_OPTION_END);
    // clang-format on
}

static bool serve(void *context, int fd, const struct sockaddr *peer, socklen_t length)
{
    struct http_server *server = context;
    if (!server->tls || tls_identity_is_set(server->identity))
        return MHD_add_connection(server->daemon, fd, peer, length) == MHD_YES;
    close(fd);
    return false;
}

static int begin_serving(struct http_server *server, struct error *error)
{
    server->daemon = start_daemon(server);
    if (!server->daemon)
        return error_set(error, -EIO, "cannot start the HTTP server on %s", server->address);
    const struct door_plan plan = {server->listener, server->tls, server->roster, serve, server};
    return door_open(&plan, &server->door, error);
}

int http_server_start(struct http_server *server, const char *listen, struct error *error)
{
    int fd = listener_open(listen, server->address, error);
    if (fd < 0)
        return fd;
    server->listener = fd;
    server->tls =
        server->tls_mode == TLS_AUTO ? !listener_is_loopback(fd) : server->tls_mode == TLS_ON;
    server->roster = roster_new(&server->limits);
    return begin_serving(server, error);
}

int http_server_drop_tls(struct http_server *server, struct error *error)
{
    INVARIANT(server->tls && !tls_identity_is_set(server->identity));
    door_close(g_steal_pointer(&server->door));
    MHD_stop_daemon(server->daemon);
    server->tls = false;
    return begin_serving(server, error);
}

bool http_server_speaks_tls(const struct http_server *server)
{
    return server->tls;
}

const char *http_server_address(const struct http_server *server)
{
    return server->address;
}

void http_server_free(struct http_server *server)
{
    if (!server)
        return;
    door_close(server->door);
    if (server->listener >= 0)
        close(server->listener);
    if (server->daemon)
        MHD_stop_daemon(server->daemon);
    roster_free(server->roster);
    if (server->metrics)
        http_metrics_free(server->metrics);
    g_hash_table_destroy(server->json_routes);
    g_ptr_array_free(server->raw_routes, true);
    g_free(server);
}
