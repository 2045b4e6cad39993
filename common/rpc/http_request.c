/* One request: finding its route, admitting it, and passing its body on. */
#include <inttypes.h>
#include <string.h>

#include "common/rpc/server_transport.h"

enum {
    STRANGER_DROP_MAX = 64 << 10 /* of a refused body, for the sake of keeping the connection */
};

void http_connection_init(struct connection *connection, struct http_server *server,
                          struct waker *waker)
{
    connection->server = server;
    connection->waker = waker;
    connection->text = g_string_new(NULL);
}

void http_connection_clear(struct connection *connection)
{
    g_string_free(connection->text, true);
    g_free(connection->visitor.token);
}

static bool path_matches(const char *pattern, const char *path)
{
    size_t length = strlen(pattern) - 1;
    return pattern[length] == '*' ? strncmp(pattern, path, length) == 0 : !strcmp(pattern, path);
}

static const struct binding *find_route(struct connection *connection,
                                        const struct http_server *server, const char *method,
                                        const char *path)
{
    const struct binding *binding = g_hash_table_lookup(server->json_routes, path);
    if (binding && (strcmp(method, "POST") == 0 || strcmp(method, "GET") == 0))
        return binding;
    bool known = binding != NULL;
    for (guint i = 0; i < server->raw_routes->len; i++) {
        binding = server->raw_routes->pdata[i];
        if (!path_matches(binding->raw.path, path))
            continue;
        if (strcmp(method, binding->raw.method) == 0)
            return binding;
        known = true;
    }
    const struct http_gate *gate = &server->gate;
    if (!known && gate->enter) {
        connection->code =
            gate->enter(gate->context, &server, &connection->pass, &connection->error);
        return connection->code ? NULL : find_route(connection, server, method, path);
    }
    connection->status = known ? HTTP_STATUS_METHOD_NOT_ALLOWED : HTTP_STATUS_NOT_FOUND;
    connection->code = error_set(&connection->error, -E_NO_ROUTE, "no such %s: %.20s %.200s",
                                 known ? "method" : "route", method, path);
    return NULL;
}

static int refuse_length(struct connection *connection, uint64_t limit)
{
    return error_set(&connection->error, -EMSGSIZE,
                     "the body is too large: the limit is %" PRIu64 " bytes", limit);
}

/* Yields `binding` if the caller may use it. Where there is none, only the holder of a token is
 * told why. */
static const struct binding *admit(struct connection *connection, const struct binding *binding)
{
    const struct http_guard *guard = &connection->server->guard;
    enum access otherwise = guard->identify ? ACCESS_ANY : ACCESS_OPEN;
    int code = http_guard_admit(guard, &connection->visitor, &connection->exchange,
                                binding ? binding->raw.access : otherwise);
    if (code == 0)
        return binding;
    connection->code = code;
    connection->status = code == -E_WRONG_CLUSTER ? HTTP_STATUS_UNAUTHORIZED : 0;
    return NULL;
}

/* The caller has shown a token or a grant. */
static int promote(struct connection *connection)
{
    return http_connection_is_member(connection) ? 0 : http_connection_promote(connection);
}

static int begin_route(struct connection *connection, const struct binding *binding)
{
    struct http_exchange *exchange = &connection->exchange;
    if (exchange->body_length > binding->raw.body_max)
        return refuse_length(connection, binding->raw.body_max);
    int code = exchange->principal->role != ROLE_NONE ? promote(connection) : 0;
    if (code)
        return code;
    connection->binding = binding;
    exchange->context = binding->context;
    code = binding->raw.begin ? binding->raw.begin(exchange) : 0;
    return code == 0 && binding->raw.access == ACCESS_GRANT ? promote(connection) : code;
}

/* A reply before the body costs the connection, so it is only for a body not worth reading. */
static bool is_worth_dropping(const struct connection *connection)
{
    const struct http_exchange *exchange = &connection->exchange;
    if (http_exchange_header(exchange, "Transfer-Encoding"))
        return false;
    return exchange->body_length <=
           (http_connection_is_member(connection) ? HTTP_JSON_BODY_MAX : STRANGER_DROP_MAX);
}

static void start_counting(struct connection *connection, const struct binding *binding)
{
    struct http_metrics *metrics = connection->server->metrics;
    if (!metrics)
        return;
    if (!binding)
        connection->counts = http_metrics_route(metrics, NULL, NULL);
    else if (binding->route)
        connection->counts = http_metrics_route(metrics, "POST", binding->route->path);
    else
        connection->counts = http_metrics_route(metrics, binding->raw.method, binding->raw.path);
    connection->began_us = metrics_now_us();
}

bool http_request_begin(struct connection *connection, const char *method, const char *path)
{
    struct http_exchange *exchange = &connection->exchange;
    *exchange = (struct http_exchange){.arena = &connection->arena,
                                       .error = &connection->error,
                                       .peer = connection->peer,
                                       .path = path,
                                       .waker = connection->waker};
    const char *length = http_exchange_header(exchange, "Content-Length");
    exchange->body_length = length ? g_ascii_strtoull(length, NULL, 10) : 0;
    const struct binding *binding = find_route(connection, connection->server, method, path);
    start_counting(connection, binding);
    binding = admit(connection, binding);
    if (binding)
        connection->code = begin_route(connection, binding);
    return connection->code == 0 || is_worth_dropping(connection);
}

/* False for a body of no declared length that goes on far past its limit: libmicrohttpd cannot
 * reply in the middle of one. */
bool http_request_receive(struct connection *connection, const char *data, size_t length)
{
    connection->received += length;
    if (!connection->binding)
        return true;
    const struct http_raw_route *raw = &connection->binding->raw;
    if (connection->code == 0 && connection->received > raw->body_max)
        connection->code = refuse_length(connection, raw->body_max);
    else if (connection->code == 0 && raw->receive)
        connection->code = raw->receive(&connection->exchange, (const uint8_t *)data, length);
    return connection->received <= 2 * raw->body_max + STRANGER_DROP_MAX;
}

/* A body can take hours to arrive, and its token may have ended meanwhile. */
unsigned http_request_finish(struct connection *connection, struct http_body *body)
{
    if (connection->code == 0 && connection->received > 0 &&
        access_needs_token(connection->binding->raw.access))
        admit(connection, connection->binding);
    return http_reply_make(connection, body);
}

int http_exchange_park(struct http_exchange *exchange, uint64_t until_ms)
{
    exchange->parked_until_ms = MAX(until_ms, 1);
    return -EINPROGRESS;
}

void http_request_release(struct connection *connection)
{
    struct http_exchange *exchange = &connection->exchange;
    http_turns_leave(connection->server->turns, &connection->turn);
    if (exchange->release)
        exchange->release(exchange);
    exchange->release = NULL;
    connection->turn_due_ms = exchange->parked_until_ms = 0;
}

void http_request_end(struct connection *connection)
{
    http_request_release(connection);
    if (connection->binding && connection->binding->raw.end)
        connection->binding->raw.end(&connection->exchange);
    if (connection->pass)
        connection->server->gate.leave(connection->pass);
    connection->pass = NULL;
    arena_free(&connection->arena);
    if (connection->text->allocated_len > HTTP_TEXT_KEPT_MAX) {
        g_string_free(connection->text, true);
        connection->text = g_string_new(NULL);
    }
    g_string_truncate(connection->text, 0);
    if (connection->charged)
        connection->server->json_memory -= connection->charged;
    connection->binding = NULL;
    connection->request = NULL;
    connection->received = connection->charged = connection->status = 0;
    connection->code = 0;
    connection->error.message[0] = connection->error.server[0] = '\0';
    connection->error.retry_after_ms = 0;
}
