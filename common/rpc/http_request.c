/* One request: finding its route, admitting it, and passing its body on. */
#include <inttypes.h>
#include <string.h>

#include "common/rpc/http_server_private.h"

enum {
    STRANGER_DROP_MAX = 64 << 10 /* of a refused body, for the sake of keeping the connection */
};

const char *http_exchange_argument(const struct http_exchange *exchange, const char *name)
{
    return MHD_lookup_connection_value(((const struct connection *)exchange)->mhd,
                                       MHD_GET_ARGUMENT_KIND, name);
}

const char *http_exchange_header(const struct http_exchange *exchange, const char *name)
{
    return MHD_lookup_connection_value(((const struct connection *)exchange)->mhd, MHD_HEADER_KIND,
                                       name);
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
    connection->status = known ? MHD_HTTP_METHOD_NOT_ALLOWED : MHD_HTTP_NOT_FOUND;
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
    connection->status = code == -E_WRONG_CLUSTER ? MHD_HTTP_UNAUTHORIZED : 0;
    return NULL;
}

/* The caller has shown a token or a grant. */
static int promote(struct connection *connection)
{
    if (seat_is_member(connection->seat))
        return 0;
    return roster_promote(connection->server->roster, connection->seat, &connection->error);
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
    if (http_exchange_header(exchange, MHD_HTTP_HEADER_TRANSFER_ENCODING))
        return false;
    return exchange->body_length <=
           (seat_is_member(connection->seat) ? HTTP_JSON_BODY_MAX : STRANGER_DROP_MAX);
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

static enum MHD_Result begin_request(struct connection *connection, const char *method,
                                     const char *path)
{
    struct http_exchange *exchange = &connection->exchange;
    *exchange = (struct http_exchange){.arena = &connection->arena,
                                       .error = &connection->error,
                                       .peer = connection->peer,
                                       .path = path};
    const char *length = http_exchange_header(exchange, MHD_HTTP_HEADER_CONTENT_LENGTH);
    exchange->body_length = length ? g_ascii_strtoull(length, NULL, 10) : 0;
    const struct binding *binding = find_route(connection, connection->server, method, path);
    start_counting(connection, binding);
    binding = admit(connection, binding);
    if (binding)
        connection->code = begin_route(connection, binding);
    connection->linger = connection->code && !is_worth_dropping(connection);
    if (connection->linger)
        return http_reply_send(connection);
    seat_begin(connection->seat, SEAT_FLOWING);
    return MHD_YES;
}

/* False for a body of no declared length that goes on far past its limit: libmicrohttpd cannot
 * reply in the middle of one. */
static bool receive(struct connection *connection, const char *data, size_t length)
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
static enum MHD_Result finish_request(struct connection *connection)
{
    if (connection->code == 0 && connection->received > 0 &&
        access_needs_token(connection->binding->raw.access))
        admit(connection, connection->binding);
    return http_reply_send(connection);
}

enum MHD_Result http_request_step(void *server, struct MHD_Connection *mhd, const char *path,
                                  const char *method, const char *version, const char *data,
                                  size_t *length, void **state)
{
    (void)server, (void)version;
    bool is_new = !*state;
    if (is_new)
        *state = MHD_get_connection_info(mhd, MHD_CONNECTION_INFO_SOCKET_CONTEXT)->socket_context;
    struct connection *connection = *state;
    seat_resume(connection->seat, SEAT_WORKING);
    if (is_new)
        return begin_request(connection, method, path);
    if (*length == 0)
        return finish_request(connection);
    bool goes_on = receive(connection, data, *length);
    *length = 0;
    seat_resume(connection->seat, SEAT_FLOWING);
    return goes_on ? MHD_YES : MHD_NO;
}

void http_request_end(void *server, struct MHD_Connection *mhd, void **state,
                      enum MHD_RequestTerminationCode how)
{
    (void)server, (void)mhd;
    struct connection *connection = *state;
    if (!connection)
        return;
    *state = NULL;
    if (connection->binding && connection->binding->raw.end)
        connection->binding->raw.end(&connection->exchange);
    if (connection->pass)
        connection->server->gate.leave(connection->pass);
    connection->pass = NULL;
    seat_begin(connection->seat, SEAT_WAITING);
    if (connection->linger && how == MHD_REQUEST_TERMINATED_COMPLETED_OK)
        http_connection_linger(connection);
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
