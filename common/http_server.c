#include "common/http_server.h"

#include "common/http_server_private.h"
#include "common/listener.h"

enum {
    BUFFER_SIZE = 32 << 10,
    STACK_SIZE = 1 << 20,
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
    static const struct http_raw_route health = {"GET", "/healthz", .finish = healthz,
                                                 .access = ACCESS_OPEN};
    http_server_add_raw(server, &health, NULL);
    return server;
}

void http_server_add(struct http_server *server, const struct route *route, http_handler handler,
                     void *context)
{
    struct binding *binding = g_new(struct binding, 1);
    *binding = (struct binding){.raw = {.body_max = HTTP_JSON_BODY_MAX,
                                        .receive = http_json_receive,
                                        .finish = http_json_finish,
                                        .access = route->access},
                                .route = route,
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

int http_server_start(struct http_server *server, const char *listen, struct error *error)
{
    int fd = listener_open(listen, server->address, error);
    if (fd < 0)
        return fd;
    // clang-format off
    server->daemon = MHD_start_daemon(
        MHD_USE_THREAD_PER_CONNECTION | MHD_USE_POLL_INTERNAL_THREAD | MHD_USE_ITC |
            MHD_USE_SUPPRESS_DATE_NO_CLOCK,
        0, NULL, NULL, http_request_step, server,
        MHD_OPTION_LISTEN_SOCKET, fd,
        MHD_OPTION_CONNECTION_LIMIT, (unsigned)HTTP_CONNECTIONS_MAX,
        MHD_OPTION_CONNECTION_TIMEOUT, (unsigned)HTTP_IDLE_SECONDS,
        MHD_OPTION_CONNECTION_MEMORY_LIMIT, server->buffer_size,
        MHD_OPTION_THREAD_STACK_SIZE, (size_t)STACK_SIZE,
        MHD_OPTION_NOTIFY_CONNECTION, http_connection_notify, server,
        MHD_OPTION_NOTIFY_COMPLETED, http_request_end, server,
        MHD_OPTION_END);
    // clang-format on
    if (!server->daemon)
        return error_set(error, -EIO, "cannot start the HTTP server on %s", server->address);
    return 0;
}

const char *http_server_address(const struct http_server *server)
{
    return server->address;
}

void http_server_free(struct http_server *server)
{
    if (!server)
        return;
    if (server->daemon)
        MHD_stop_daemon(server->daemon);
    g_hash_table_destroy(server->json_routes);
    g_ptr_array_free(server->raw_routes, true);
    g_free(server);
}
