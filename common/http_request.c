/* One request: finding its route, admitting it, and passing its body on. */
#include <inttypes.h>
#include <string.h>

#include "common/http_server_private.h"
#include "common/listener.h"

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
    connection->status = 0;
    return NULL;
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
    const struct binding *binding =
        admit(connection, find_route(connection, connection->server, method, path));
    if (binding && exchange->body_length > binding->raw.body_max) {
        connection->code = refuse_length(connection, binding->raw.body_max);
    } else if (binding) {
        connection->binding = binding;
        exchange->context = binding->context;
        connection->code = binding->raw.begin ? binding->raw.begin(exchange) : 0;
    }
    /* A reply at this point costs the connection, so it is only for a body not worth reading. */
    connection->linger = connection->code && exchange->body_length > HTTP_JSON_BODY_MAX;
    return connection->linger ? http_reply_send(connection) : MHD_YES;
}

static void receive(struct connection *connection, const char *data, size_t length)
{
    if (connection->code)
        return;
    const struct http_raw_route *raw = &connection->binding->raw;
    connection->received += length;
    if (connection->received > raw->body_max)
        connection->code = refuse_length(connection, raw->body_max);
    else if (raw->receive)
        connection->code = raw->receive(&connection->exchange, (const uint8_t *)data, length);
}

enum MHD_Result http_request_step(void *server, struct MHD_Connection *mhd, const char *path,
                                  const char *method, const char *version, const char *data,
                                  size_t *length, void **state)
{
    (void)server, (void)version;
    if (!*state) {
        *state = MHD_get_connection_info(mhd, MHD_CONNECTION_INFO_SOCKET_CONTEXT)->socket_context;
        return begin_request(*state, method, path);
    }
    if (*length == 0)
        return http_reply_send(*state);
    receive(*state, data, *length);
    *length = 0;
    return MHD_YES;
}

void http_request_end(void *server, struct MHD_Connection *mhd, void **state,
                      enum MHD_RequestTerminationCode how)
{
    (void)server;
    struct connection *connection = *state;
    if (!connection)
        return;
    *state = NULL;
    if (connection->binding && connection->binding->raw.end)
        connection->binding->raw.end(&connection->exchange);
    if (connection->pass)
        connection->server->gate.leave(connection->pass);
    connection->pass = NULL;
    if (connection->linger && how == MHD_REQUEST_TERMINATED_COMPLETED_OK)
        listener_linger(http_connection_socket(mhd));
    arena_free(&connection->arena);
    if (connection->text->allocated_len > HTTP_TEXT_KEPT_MAX) {
        g_string_free(connection->text, true);
        connection->text = g_string_new(NULL);
    }
    g_string_truncate(connection->text, 0);
    if (connection->charged)
        connection->server->long_bodies -= connection->charged;
    connection->binding = NULL;
    connection->request = NULL;
    connection->received = connection->charged = connection->status = 0;
    connection->code = 0;
    connection->error.message[0] = connection->error.server[0] = '\0';
    connection->error.retry_after_ms = 0;
}
