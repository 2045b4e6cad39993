/* The transport of common/rpc/client_transport.h, on the simulated network.
 *
 * Like libcurl, it keeps connections, and sends a request again unasked if a kept one turns out to
 * be dead. A request's header is its method, its target and its token, on a line each. */
#include <string.h>

#include "common/env/clock.h"
#include "common/rpc/client_transport.h"
#include "common/rpc/http_status.h"
#include "tests/simulator/checks/spin.h"
#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/network.h"
#include "tests/simulator/world/trace.h"

struct http_client {
    struct credentials credentials;
    GQueue idle; /* of struct socket */
};

struct http_transfer {
    struct http_client *http;
    char address[ADDRESS_MAX];
    struct http_watchdog watchdog;
    struct socket *socket;
    bool may_resend;
    uint64_t delivered;
    unsigned status;
    uint32_t retry_after_ms;
    char **headers; /* of the reply: names and values in turn */
    GString *failure;
    bool over, complete;
    int code;
    struct error error;
};

struct http_client *http_client_new(void)
{
    return g_new0(struct http_client, 1);
}

void http_client_free(struct http_client *http)
{
    if (!http)
        return;
    g_queue_clear_full(&http->idle, (GDestroyNotify)socket_close);
    credentials_clear(&http->credentials);
    g_free(http);
}

void http_client_set_credentials(struct http_client *http, const struct credentials *credentials)
{
    credentials_clear(&http->credentials);
    credentials_copy(credentials, &http->credentials);
}

bool http_client_is_tls_off(struct http_client *http)
{
    return http->credentials.tls_off;
}

uint32_t http_client_round_trip_us(struct http_client *http, const char *address)
{
    (void)http;
    return (uint32_t)(network_round_trip(node_current(), node_named(address)) / US);
}

static struct socket *take_idle(struct http_client *http, const struct node *remote)
{
    for (GList *link = http->idle.head, *next; link; link = next) {
        struct socket *socket = link->data;
        next = link->next;
        if (socket->remote != remote)
            continue;
        g_queue_delete_link(&http->idle, link);
        g_autofree struct packet *goodbye = socket_take(socket);
        if (!goodbye)
            return socket;
        socket_close(socket);
    }
    return NULL;
}

static void send_request(const struct http_transfer *transfer, struct socket *socket)
{
    const struct http_request *request = transfer->watchdog.request;
    const char *token = request->to_master ? transfer->http->credentials.token : NULL;
    g_autofree char *header = g_strjoin("\n", request->method, request->target, token, NULL);
    trace(TRACE_PACKET, "to %s: %s %.60s %.*s", socket->remote->name, request->method,
          request->target, request->json ? (int)MIN(request->body_length, 2000) : 0,
          request->json ? (const char *)request->body : "");
    socket_send(socket, PACKET_REQUEST, request->body_length, header, strlen(header));
    if (request->body) {
        socket_send_body(socket, request->body, request->body_length);
    } else if (request->produce) {
        g_autofree uint8_t *body = g_malloc(request->body_length);
        for (size_t at = 0; at < request->body_length;)
            at += request->produce(request->context, at, body + at, request->body_length - at);
        socket_send_body(socket, body, request->body_length);
    }
}

/* What a server sees of a resend whose first try is still on its way. */
static void send_duplicate(const struct http_transfer *transfer)
{
    struct socket *socket = socket_connect(transfer->socket->remote);
    socket->busy_until = now() + dice_spread(10 * US, 20 * SECOND);
    send_request(transfer, socket);
    socket_close(socket);
}

struct http_transfer *http_transfer_begin(struct http_client *http, const struct http_peer *peer,
                                          const struct http_request *request,
                                          const struct caller *caller)
{
    struct node *remote = node_named(peer->address);
    REQUIRE(remote, "network", "%s calls \"%s\", which is nobody", node_current()->name,
            peer->address);
    fiber_preempt();
    if (request->json)
        spin_check(request->target, request->body, request->body_length);
    struct http_transfer *transfer = g_new0(struct http_transfer, 1);
    transfer->http = http;
    g_strlcpy(transfer->address, peer->address, sizeof transfer->address);
    transfer->watchdog = http_watchdog_start(peer, request, caller);
    transfer->failure = g_string_new(NULL);
    bool repeatable = request->body || request->produce || request->body_length == 0;
    struct socket *kept = take_idle(http, remote);
    transfer->may_resend = kept && repeatable;
    transfer->socket = kept ? kept : socket_connect(remote);
    transfer->delivered = transfer->socket->delivered;
    send_request(transfer, transfer->socket);
    if (repeatable && dice_chance(network_link(node_current(), remote)->duplicate_percent / 100.0))
        send_duplicate(transfer);
    return transfer;
}

static void take_close(struct http_transfer *transfer)
{
    if (!transfer->may_resend) {
        transfer->code = error_set(&transfer->error, -E_UNREACHABLE, "%s: the connection broke",
                                   transfer->address);
        return;
    }
    struct node *remote = transfer->socket->remote;
    socket_close(transfer->socket);
    transfer->socket = socket_connect(remote);
    transfer->may_resend = false;
    send_request(transfer, transfer->socket);
}

static void take_packet(struct http_transfer *transfer, const struct packet *packet)
{
    const struct http_request *request = transfer->watchdog.request;
    if (packet->kind == PACKET_CLOSE) {
        take_close(transfer);
    } else if (packet->kind == PACKET_REPLY) {
        transfer->status = (unsigned)packet->number;
        if (transfer->status == HTTP_STATUS_SERVICE_UNAVAILABLE)
            memcpy(&transfer->retry_after_ms, packet->data, packet->length);
        else if (packet->length > 0)
            transfer->headers = g_strsplit(packet->data, "\n", 0);
    } else if (packet->kind == PACKET_END) {
        transfer->complete = true;
    } else if (packet->kind == PACKET_BODY && transfer->status / 100 != 2) {
        g_string_append_len(transfer->failure, packet->data, (gssize)packet->length);
    } else if (packet->kind == PACKET_BODY && request->consume) {
        transfer->code = request->consume(request->context, (const uint8_t *)packet->data,
                                          packet->length, &transfer->error);
    }
    if (packet->kind == PACKET_BODY && (request->json || transfer->status / 100 != 2))
        trace(TRACE_PACKET, "from %s: %.*s", transfer->address, (int)MIN(packet->length - 1, 2000),
              packet->data);
    transfer->may_resend &= packet->kind == PACKET_CLOSE;
    transfer->over = transfer->code || transfer->complete;
}

/* Deals with all that has arrived. False once the transfer is over. */
static bool advance(struct http_transfer *transfer)
{
    bool moved = transfer->delivered != transfer->socket->delivered;
    for (struct packet *packet; !transfer->over && (packet = socket_take(transfer->socket));) {
        take_packet(transfer, packet);
        g_free(packet);
        moved = true;
    }
    transfer->delivered = transfer->socket->delivered;
    if (!transfer->over) {
        transfer->code =
            http_watchdog_check(&transfer->watchdog, moved, transfer->address, &transfer->error);
        transfer->over = transfer->code != 0;
    }
    return !transfer->over;
}

size_t http_transfers_await(struct http_transfer *const *transfers, size_t count, uint64_t until_ms)
{
    INVARIANT(count <= HTTP_TRANSFERS_MAX);
    for (;;) {
        struct socket *sockets[HTTP_TRANSFERS_MAX];
        long pause_ms = CALLER_CHECK_MS;
        for (size_t i = 0; i < count; i++) {
            if (!advance(transfers[i]))
                return i;
            sockets[i] = transfers[i]->socket;
            pause_ms = MIN(pause_ms, http_watchdog_pause_ms(&transfers[i]->watchdog));
        }
        uint64_t now_ms = clock_ms();
        if (now_ms >= until_ms)
            return count;
        sockets_wait(
            sockets, count,
            node_clock_until(node_current(), MIN((uint64_t)pause_ms, until_ms - now_ms) * MS));
    }
}

bool http_transfer_send(struct http_transfer *transfer, const void *data, size_t length)
{
    transfer->watchdog.moved_ms = clock_ms();
    if (!transfer->over)
        socket_send_body(transfer->socket, data, length);
    return http_transfer_flush(transfer);
}

bool http_transfer_flush(struct http_transfer *transfer)
{
    fiber_preempt();
    return advance(transfer);
}

const char *http_transfer_header(struct http_transfer *transfer, const char *name)
{
    for (char **each = transfer->headers; each && *each; each += 2)
        if (strcmp(*each, name) == 0)
            return each[1];
    return NULL;
}

int http_transfer_finish(struct http_transfer *transfer, struct error *error)
{
    http_transfers_await(&transfer, 1, UINT64_MAX);
    int code = transfer->code;
    if (code) {
        g_strlcpy(transfer->error.server, transfer->address, sizeof transfer->error.server);
    } else if (transfer->status / 100 != 2) {
        code = http_failure_read(transfer->address, transfer->status, transfer->failure,
                                 &transfer->error);
        transfer->error.retry_after_ms = transfer->retry_after_ms;
    }
    if (code && error)
        *error = transfer->error;
    http_transfer_abort(transfer);
    return code;
}

void http_transfer_abort(struct http_transfer *transfer)
{
    if (transfer->complete && transfer->status / 100 == 2)
        g_queue_push_head(&transfer->http->idle, transfer->socket);
    else
        socket_close(transfer->socket);
    g_string_free(transfer->failure, true);
    g_strfreev(transfer->headers);
    g_free(transfer);
}
