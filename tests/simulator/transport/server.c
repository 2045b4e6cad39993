/* The transport of common/rpc/server_transport.h, on the simulated network: a fiber for each
 * connection. It speaks no TLS, and has no limit on connections. */
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "common/env/clock.h"
#include "common/rpc/server_transport.h"
#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/network.h"
#include "tests/simulator/world/trace.h"

enum {
    BLOCK_SIZE = 128 << 10
};

struct http_port {
    GQueue connections;
    struct waiters emptied;
    bool closing;
};

struct caller_connection {
    struct connection base;
    struct socket *socket;
    GList link;
    bool member;
    struct waker waker;
    struct waiters parked;
    bool woken;

    /* Of the current request. */
    char **arguments; /* NAME=VALUE */
    char *authorization;
    char content_length[24];
};

const char *http_exchange_argument(const struct http_exchange *exchange, const char *name)
{
    size_t length = strlen(name);
    for (char **each = ((const struct caller_connection *)exchange)->arguments; *each; each++)
        if (strncmp(*each, name, length) == 0 && (*each)[length] == '=')
            return *each + length + 1;
    return NULL;
}

const char *http_exchange_header(const struct http_exchange *exchange, const char *name)
{
    const struct caller_connection *connection = (const struct caller_connection *)exchange;
    if (strcmp(name, "Content-Length") == 0)
        return connection->content_length;
    if (strcmp(name, PROTOCOL_HEADER) == 0)
        return G_STRINGIFY(PROTOCOL_VERSION);
    return strcmp(name, "Authorization") == 0 ? connection->authorization : NULL;
}

void http_exchange_reassure(const struct http_exchange *exchange)
{
    socket_send(((const struct caller_connection *)exchange)->socket, PACKET_INTERIM, 0, NULL, 0);
}

bool http_connection_is_member(const struct connection *connection)
{
    return ((const struct caller_connection *)connection)->member;
}

int http_connection_promote(struct connection *connection)
{
    ((struct caller_connection *)connection)->member = true;
    return 0;
}

/* For g_free. NULL if the caller has gone, or has kept still for too long. */
static struct packet *receive(struct caller_connection *connection, enum packet_kind kind)
{
    const struct http_limits *limits = &connection->base.server->limits;
    uint64_t until = node_clock_until(node_current(), limits->idle_timeout_ms * MS);
    struct packet *packet;
    while (!(packet = socket_take(connection->socket)) && now() < until)
        sockets_wait(&connection->socket, 1, until);
    if (packet && packet->kind != kind)
        g_clear_pointer(&packet, g_free);
    return packet;
}

static bool receive_body(struct caller_connection *connection, uint64_t length)
{
    while (length > 0) {
        g_autofree struct packet *packet = receive(connection, PACKET_BODY);
        if (!packet || !http_request_receive(&connection->base, packet->data, packet->length))
            return false;
        length -= packet->length;
    }
    return true;
}

/* False if the body breaks off. */
static bool stream_body(struct caller_connection *connection, const struct http_body *body)
{
    g_autofree uint8_t *block = g_malloc(BLOCK_SIZE);
    for (uint64_t sent = 0; body->produce || sent < body->length;) {
        long length = body->produce ? body->produce(&connection->base.exchange, block, BLOCK_SIZE)
                                    : pread(body->fd, block, MIN(BLOCK_SIZE, body->length - sent),
                                            (off_t)(body->offset + sent));
        if (length <= 0 || connection->socket->broken)
            return length == 0 && body->produce;
        socket_send_body(connection->socket, block, (size_t)length);
        sent += (uint64_t)length;
    }
    return true;
}

static void wake(struct waker *waker)
{
    struct caller_connection *connection =
        G_STRUCT_MEMBER_P(waker, -G_STRUCT_OFFSET(struct caller_connection, waker));
    connection->woken = true;
    fiber_wake_all(&connection->parked);
}

/* HTTP_PARKED if the server stops meanwhile. */
static unsigned finish(struct caller_connection *connection, struct http_body *body)
{
    const struct http_port *port = connection->base.server->port;
    unsigned status;
    while ((status = http_request_finish(&connection->base, body)) == HTTP_PARKED) {
        uint64_t now_ms = clock_ms(),
                 until_ms = MAX(connection->base.exchange.parked_until_ms, now_ms);
        if (!connection->woken && !port->closing && !dice_chance(0.002))
            fiber_wait(&connection->parked,
                       node_clock_until(node_current(), (until_ms - now_ms) * MS));
        connection->woken = false;
        if (port->closing)
            break;
    }
    return status;
}

static bool reply(struct caller_connection *connection)
{
    struct http_body body;
    unsigned status = finish(connection, &body);
    if (status == HTTP_PARKED)
        return false;
    fiber_preempt();
    const uint32_t *pause_ms = &connection->base.error.retry_after_ms;
    g_autofree char *headers = body.headers ? g_strjoinv("\n", (char **)body.headers) : NULL;
    if (status == HTTP_STATUS_SERVICE_UNAVAILABLE)
        socket_send(connection->socket, PACKET_REPLY, status, pause_ms, sizeof *pause_ms);
    else
        socket_send(connection->socket, PACKET_REPLY, status, headers,
                    headers ? strlen(headers) : 0);
    bool whole = true;
    if (body.produce || body.fd >= 0)
        whole = stream_body(connection, &body);
    else
        socket_send_body(connection->socket, body.data, body.length);
    if (body.fd >= 0)
        close(body.fd);
    if (whole)
        socket_send(connection->socket, PACKET_END, 0, NULL, 0);
    return whole;
}

/* Whether the connection lasts. */
static bool serve_request(struct caller_connection *connection, struct packet *header)
{
    char *rest = header->data;
    const char *method = strsep(&rest, "\n");
    char *query = strsep(&rest, "\n");
    const char *path = strsep(&query, "?");
    g_auto(GStrv) arguments = g_strsplit(query ? query : "", "&", 0);
    g_autofree char *authorization = rest ? g_strconcat("Bearer ", rest, NULL) : NULL;
    connection->arguments = arguments;
    connection->authorization = authorization;
    g_snprintf(connection->content_length, sizeof connection->content_length, "%" PRIu64,
               header->number);

    bool lasts = http_request_begin(&connection->base, method, path);
    if (lasts)
        lasts = receive_body(connection, header->number) && reply(connection);
    else
        reply(connection);
    http_request_end(&connection->base);
    return lasts && !connection->socket->broken;
}

static void serve(void *context)
{
    struct caller_connection *connection = context;
    for (bool lasts = true; lasts;) {
        g_autofree struct packet *header = receive(connection, PACKET_REQUEST);
        lasts = header && serve_request(connection, header);
    }
    struct http_port *port = connection->base.server->port;
    socket_close(connection->socket);
    http_connection_clear(&connection->base);
    g_queue_unlink(&port->connections, &connection->link);
    g_free(connection);
    fiber_wake_all(&port->emptied);
}

static void take_caller(void *context, struct socket *socket)
{
    struct http_server *server = context;
    struct caller_connection *connection = g_new0(struct caller_connection, 1);
    connection->waker.wake = wake;
    http_connection_init(&connection->base, server, &connection->waker);
    g_strlcpy(connection->base.peer, socket->remote->name, sizeof connection->base.peer);
    connection->socket = socket;
    connection->link.data = connection;
    g_queue_push_tail_link(&server->port->connections, &connection->link);
    fiber_start(socket->node, serve, connection);
}

int http_server_start(struct http_server *server, const char *listen, struct error *error)
{
    REQUIRE(server->tls_mode == TLS_OFF, "unsupported", "TLS is not simulated");
    server->port = g_new0(struct http_port, 1);
    g_strlcpy(server->address, listen, sizeof server->address);
    network_listen(take_caller, server);
    return 0;
}

int http_server_drop_tls(struct http_server *server, struct error *error)
{
    run_fail("unsupported", "TLS is not simulated");
}

void http_port_close(struct http_port *port)
{
    network_listen(NULL, NULL);
    port->closing = true;
    for (GList *link = port->connections.head; link; link = link->next) {
        struct caller_connection *connection = link->data;
        socket_break(connection->socket);
        wake(&connection->waker);
    }
    while (port->connections.head)
        fiber_wait(&port->emptied, NEVER);
    g_free(port);
}
