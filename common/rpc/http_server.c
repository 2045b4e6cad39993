#include "common/rpc/http_server.h"

#include <string.h>

#include "common/rpc/server_transport.h"

enum {
    BUFFER_SIZE = 32 << 10,
};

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
    server->threads_max = UINT_MAX;
    server->limits = HTTP_LIMITS_DEFAULT;
    server->tls_mode = TLS_OFF;
    static const struct http_raw_route health = {"GET", "/healthz", .finish = healthz,
                                                 .access = ACCESS_OPEN};
    http_server_add_raw(server, &health, NULL);
    return server;
}

static const struct field *find_session(const struct schema *schema)
{
    for (const struct field *at = schema->fields; at < schema->fields + schema->field_count; at++)
        if (at->kind == FIELD_ID && !at->count_offset && strcmp(at->name, "session") == 0)
            return at;
    return NULL;
}

static struct binding *add_json(struct http_server *server, const struct route *route,
                                http_handler handler, void *context)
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
                                .session = find_session(route->request()),
                                .handler = handler,
                                .context = context};
    bool is_new = g_hash_table_insert(server->json_routes, (char *)route->path, binding);
    INVARIANT(is_new);
    return binding;
}

void http_server_add(struct http_server *server, const struct route *route, http_handler handler,
                     void *context)
{
    add_json(server, route, handler, context)->takes_turns = route->access != ACCESS_SERVER;
}

void http_server_add_prompt(struct http_server *server, const struct route *route,
                            http_handler handler, void *context)
{
    add_json(server, route, handler, context);
}

void http_server_set_threads(struct http_server *server, unsigned threads, unsigned turns,
                             unsigned turns_of_one)
{
    server->threads_max = threads;
    server->turns = http_turns_new(turns, turns_of_one);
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
    if (server->port)
        http_port_close(server->port);
    if (server->metrics)
        http_metrics_free(server->metrics);
    http_turns_free(server->turns);
    g_hash_table_destroy(server->json_routes);
    g_ptr_array_free(server->raw_routes, true);
    g_free(server);
}
