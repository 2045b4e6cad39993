#include "common/http_server.h"

#include <inttypes.h>
#include <microhttpd.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "common/listener.h"

enum {
    BUFFER_SIZE = 32 << 10,
    STACK_SIZE = 1 << 20,
    TEXT_KEPT_MAX = 64 << 10, /* a longer buffer is not kept for the connection's next request */
    /* Of all the JSON bodies that are arriving or being handled, not counting short ones. */
    LONG_BODIES_MAX = 4 * HTTP_JSON_BODY_MAX,
};

/* A JSON route is a raw route whose functions are json_receive and json_finish. */
struct binding {
    struct http_raw_route raw;
    const struct route *route;
    http_handler handler;
    void *context;
};

struct http_server {
    GHashTable *json_routes; /* path -> struct binding */
    GPtrArray *raw_routes;   /* of struct binding */
    struct http_gate gate;
    struct http_guard guard;
    size_t buffer_size;
    struct MHD_Daemon *daemon;
    char address[ADDRESS_MAX];
    _Atomic size_t long_bodies;
};

/* One for each connection, and used by its thread alone. */
struct connection {
    struct http_exchange exchange; /* first, so that it leads back here */
    struct http_server *server;
    struct MHD_Connection *mhd;
    char peer[ADDRESS_MAX];
    GString *text; /* a JSON request, and then its reply */
    struct arena arena;
    struct error error;
    struct http_visitor visitor;

    /* Of the current request. */
    const struct binding *binding; /* NULL unless its `end` is due */
    void *pass;                    /* from the gate, or NULL */
    long (*produce)(struct http_exchange *exchange, uint8_t *buffer, size_t room);
    const void *request; /* once a JSON handler has been given it */
    uint64_t received;
    size_t charged; /* to long_bodies */
    int code;
    unsigned status; /* 0 if it follows from the code */
    bool linger;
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

static int socket_of(struct MHD_Connection *mhd)
{
    return MHD_get_connection_info(mhd, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
}

/* libmicrohttpd has no call for an interim reply, but writes nothing while a handler runs. */
void http_exchange_reassure(const struct http_exchange *exchange)
{
    static const char interim[] = "HTTP/1.1 100 Continue\r\n\r\n";
    send(socket_of(((const struct connection *)exchange)->mhd), interim, sizeof interim - 1,
         MSG_DONTWAIT | MSG_NOSIGNAL);
}

static int json_receive(struct http_exchange *exchange, const uint8_t *data, size_t length)
{
    struct connection *connection = (struct connection *)exchange;
    if (connection->received > TEXT_KEPT_MAX) {
        connection->charged += length;
        connection->server->long_bodies += length;
        if (connection->server->long_bodies > LONG_BODIES_MAX) {
            error_set(exchange->error, -E_BUSY, "too many long requests at once");
            exchange->error->retry_after_ms = 100;
            return -E_BUSY;
        }
    }
    g_string_append_len(connection->text, (const char *)data, (gssize)length);
    return 0;
}

static void json_body(GString *text, const struct schema *schema, const void *value,
                      enum json_style style, struct http_body *body)
{
    g_string_truncate(text, 0);
    schema_to_json(schema, value, style, text);
    g_string_append_c(text, '\n');
    *body = (struct http_body){
        .content_type = "application/json", .data = text->str, .length = text->len, .fd = -1};
}

static int json_finish(struct http_exchange *exchange, struct http_body *body)
{
    struct connection *connection = (struct connection *)exchange;
    const struct route *route = connection->binding->route;
    GString *text = connection->text;
    if (text->len == 0)
        g_string_assign(text, "{}");
    void *request = arena_alloc(exchange->arena, route->request()->size);
    void *reply = arena_alloc(exchange->arena, route->reply()->size);
    int code = schema_from_json(route->request(), text->str, text->len, exchange->arena, request,
                                exchange->error);
    if (code == 0) {
        connection->request = request;
        code = connection->binding->handler(exchange, request, reply);
    }
    if (code == 0)
        json_body(text, route->reply(), reply, route->style, body);
    return code;
}

static int healthz(struct http_exchange *exchange, struct http_body *body)
{
    (void)exchange;
    *body = (struct http_body){.content_type = "text/plain", .data = "ok\n", .length = 3, .fd = -1};
    return 0;
}

static unsigned status_for(int code)
{
    switch (-code) {
    case EINVAL:
    case ERANGE:
    case EOVERFLOW:
    case EFBIG:
    case E2BIG:
    case ENAMETOOLONG:
    case EPROTO:
        return MHD_HTTP_BAD_REQUEST;
    case E_BAD_TOKEN:
        return MHD_HTTP_UNAUTHORIZED;
    case EACCES:
    case EPERM:
    case EROFS:
        return MHD_HTTP_FORBIDDEN;
    case ENOENT:
    case E_NO_ROUTE:
        return MHD_HTTP_NOT_FOUND;
    case ESTALE:
    case E_SESSION_ENDED:
    case E_SESSION_UNKNOWN:
        return MHD_HTTP_GONE;
    case EMSGSIZE:
        return MHD_HTTP_CONTENT_TOO_LARGE;
    case E_DAMAGED:
        return MHD_HTTP_UNPROCESSABLE_CONTENT;
    case EIO:
    case ENOMEM:
    case EMFILE:
    case ENFILE:
        return MHD_HTTP_INTERNAL_SERVER_ERROR;
    case E_UNREACHABLE:
        return MHD_HTTP_BAD_GATEWAY;
    case E_BUSY:
    case E_STANDBY:
    case E_NO_SERVERS:
        return MHD_HTTP_SERVICE_UNAVAILABLE;
    case ETIMEDOUT:
        return MHD_HTTP_GATEWAY_TIMEOUT;
    case ENOSPC:
    case EDQUOT:
        return MHD_HTTP_INSUFFICIENT_STORAGE;
    default:
        return MHD_HTTP_CONFLICT;
    }
}

static void add_retry_after(struct MHD_Response *response, uint32_t pause_ms)
{
    char text[16];
    snprintf(text, sizeof text, "%u", pause_ms ? (pause_ms - 1) / 1000 + 1 : 1);
    MHD_add_response_header(response, MHD_HTTP_HEADER_RETRY_AFTER, text);
    snprintf(text, sizeof text, "%u", pause_ms);
    MHD_add_response_header(response, "Retry-After-Ms", text);
}

static ssize_t on_produce(void *context, uint64_t offset, char *buffer, size_t room)
{
    (void)offset;
    struct connection *connection = context;
    long length = connection->produce(&connection->exchange, (uint8_t *)buffer, room);
    if (length < 0)
        return MHD_CONTENT_READER_END_WITH_ERROR;
    return length > 0 ? length : MHD_CONTENT_READER_END_OF_STREAM;
}

static struct MHD_Response *response_new(struct connection *connection,
                                         const struct http_body *body)
{
    connection->produce = body->produce;
    if (body->produce)
        return MHD_create_response_from_callback(MHD_SIZE_UNKNOWN, BUFFER_SIZE, on_produce,
                                                 connection, NULL);
    if (body->fd >= 0)
        return MHD_create_response_from_fd_at_offset64(body->length, body->fd, body->offset);
    return MHD_create_response_from_buffer(body->length, (void *)body->data,
                                           MHD_RESPMEM_PERSISTENT);
}

static void confirm(struct connection *connection, const struct http_body *body)
{
    const struct http_gate *gate = &connection->server->gate;
    int code = gate->confirm(gate->context, connection->pass, &connection->error);
    if (code && body->fd >= 0)
        close(body->fd);
    if (code) {
        connection->code = code;
        connection->status = 0;
    }
}

static enum MHD_Result respond(struct connection *connection)
{
    struct http_body body = {.fd = -1};
    unsigned status = MHD_HTTP_OK;
    if (connection->code == 0)
        connection->code = connection->binding->raw.finish(&connection->exchange, &body);
    if (connection->pass)
        confirm(connection, &body);
    const struct http_guard *guard = &connection->server->guard;
    if (guard->witness)
        guard->witness(guard->context, &connection->exchange,
                       connection->request ? connection->binding->route : NULL, connection->request,
                       connection->code);
    if (connection->code) {
        const struct error *error = &connection->error;
        struct failure failure = {.error = connection->code,
                                  .message = *error->message ? error->message
                                                             : error_name(connection->code),
                                  .server = error->server};
        json_body(connection->text, failure_schema(), &failure, JSON_STYLE_SPARSE, &body);
        status = connection->status ? connection->status : status_for(connection->code);
    }
    struct MHD_Response *response = response_new(connection, &body);
    if (!response) {
        if (body.fd >= 0)
            close(body.fd);
        return MHD_NO;
    }
    if (body.content_type)
        MHD_add_response_header(response, MHD_HTTP_HEADER_CONTENT_TYPE, body.content_type);
    if (status == MHD_HTTP_UNAUTHORIZED)
        MHD_add_response_header(response, MHD_HTTP_HEADER_WWW_AUTHENTICATE, "Bearer");
    if (status == MHD_HTTP_SERVICE_UNAVAILABLE)
        add_retry_after(response, connection->error.retry_after_ms);
    enum MHD_Result result = MHD_queue_response(connection->mhd, status, response);
    MHD_destroy_response(response);
    return result;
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
    return connection->linger ? respond(connection) : MHD_YES;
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

static enum MHD_Result on_request(void *server, struct MHD_Connection *mhd, const char *path,
                                  const char *method, const char *version, const char *data,
                                  size_t *length, void **state)
{
    (void)server, (void)version;
    if (!*state) {
        *state = MHD_get_connection_info(mhd, MHD_CONNECTION_INFO_SOCKET_CONTEXT)->socket_context;
        return begin_request(*state, method, path);
    }
    if (*length == 0)
        return respond(*state);
    receive(*state, data, *length);
    *length = 0;
    return MHD_YES;
}

static void on_completed(void *server, struct MHD_Connection *mhd, void **state,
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
        listener_linger(socket_of(mhd));
    arena_free(&connection->arena);
    if (connection->text->allocated_len > TEXT_KEPT_MAX) {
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

static void on_connection(void *server, struct MHD_Connection *mhd, void **state,
                          enum MHD_ConnectionNotificationCode event)
{
    struct connection *connection = *state;
    if (event == MHD_CONNECTION_NOTIFY_STARTED) {
        *state = connection = g_new0(struct connection, 1);
        connection->server = server;
        connection->mhd = mhd;
        connection->text = g_string_new(NULL);
        listener_peer_host(
            MHD_get_connection_info(mhd, MHD_CONNECTION_INFO_CLIENT_ADDRESS)->client_addr,
            connection->peer);
    } else if (connection) {
        g_string_free(connection->text, true);
        g_free(connection->visitor.token);
        g_free(connection);
    }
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
                                        .receive = json_receive,
                                        .finish = json_finish,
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
        0, NULL, NULL, on_request, server,
        MHD_OPTION_LISTEN_SOCKET, fd,
        MHD_OPTION_CONNECTION_LIMIT, (unsigned)HTTP_CONNECTIONS_MAX,
        MHD_OPTION_CONNECTION_TIMEOUT, (unsigned)HTTP_IDLE_SECONDS,
        MHD_OPTION_CONNECTION_MEMORY_LIMIT, server->buffer_size,
        MHD_OPTION_THREAD_STACK_SIZE, (size_t)STACK_SIZE,
        MHD_OPTION_NOTIFY_CONNECTION, on_connection, server,
        MHD_OPTION_NOTIFY_COMPLETED, on_completed, server,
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
