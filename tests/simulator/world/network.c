#include "tests/simulator/world/network.h"

#include <isa-l/crc.h>
#include <string.h>

#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/knobs.h"
#include "tests/simulator/world/trace.h"

enum {
    PIECE_MAX = 256 << 10,
    RETRANSMIT_MS = 200,
};

static struct link links[NODES_MAX][NODES_MAX];

static struct host {
    GQueue sockets;
    void (*accept)(void *context, struct socket *socket);
    void *context;
} hosts[NODES_MAX];

struct link *network_link(const struct node *from, const struct node *to)
{
    return &links[from->index][to->index];
}

void network_changed(void)
{
    for (size_t i = 0; i < NODES_MAX; i++)
        for (GList *link = hosts[i].sockets.head; link; link = link->next)
            if (((struct socket *)link->data)->waiter)
                fiber_hurry(((struct socket *)link->data)->waiter, now());
}

void network_listen(void (*accept)(void *context, struct socket *socket), void *context)
{
    hosts[node_current()->index].accept = accept;
    hosts[node_current()->index].context = context;
}

void network_close_all(struct node *node)
{
    struct host *host = &hosts[node->index];
    host->accept = NULL;
    for (GList *link = host->sockets.head; link; link = link->next)
        ((struct socket *)link->data)->waiter = NULL;
    while (host->sockets.head)
        socket_close(host->sockets.head->data);
}

static uint64_t latency, bytes_a_second;

static void draw_speeds(void)
{
    if (!latency) {
        latency = knob_number("latency_us", "30|100|100|500|3000") * US;
        bytes_a_second = knob_at_least("bandwidth", "25MiB|120MiB|1GiB", 1);
    }
}

uint64_t network_round_trip(const struct node *from, const struct node *to)
{
    draw_speeds();
    return latency + (uint64_t)(network_link(from, to)->lag + network_link(to, from)->lag);
}

static uint64_t travel_time(const struct link *link, size_t length)
{
    draw_speeds();
    uint64_t time = dice_between(latency / 2, 2 * latency) + length * SECOND / bytes_a_second +
                    dice_below((uint64_t)link->delay) + (uint64_t)link->lag;
    for (unsigned lost = 0; lost < 8 && dice_chance(link->loss_percent / 100.0); lost++)
        time += (RETRANSMIT_MS * MS) << lost;
    return time;
}

static struct packet *deliver(struct socket *to, enum packet_kind kind, size_t length,
                              uint64_t arrives)
{
    struct packet *packet = g_malloc(sizeof *packet + length + 1);
    *packet =
        (struct packet){.link.data = packet, .kind = kind, .arrives = arrives, .length = length};
    packet->data[length] = '\0';
    g_queue_push_tail_link(&to->inbox, &packet->link);
    if (to->waiter)
        fiber_hurry(to->waiter, arrives);
    return packet;
}

static struct packet *transmit(struct socket *from, enum packet_kind kind, size_t length)
{
    uint64_t time = now();
    from->busy_until = MAX(from->busy_until + (length > 4096 ? length : 0),
                           time + travel_time(network_link(from->node, from->remote), length));
    return deliver(from->peer, kind, length, from->busy_until);
}

static struct socket *socket_new(struct node *node, struct node *remote)
{
    struct socket *socket = g_new(struct socket, 1);
    *socket = (struct socket){.node = node, .remote = remote, .link.data = socket};
    g_queue_push_tail_link(&hosts[node->index].sockets, &socket->link);
    return socket;
}

struct socket *socket_connect(struct node *remote)
{
    struct socket *socket = socket_new(node_current(), remote);
    const struct host *host = &hosts[remote->index];
    if (host->accept) {
        socket->peer = socket_new(remote, socket->node);
        socket->peer->peer = socket;
        host->accept(host->context, socket->peer);
    } else if (!remote->outages) {
        deliver(socket, PACKET_CLOSE, 0,
                now() + 2 * travel_time(network_link(socket->node, remote), 0));
    }
    return socket;
}

void socket_send(struct socket *socket, enum packet_kind kind, uint64_t number, const void *data,
                 size_t length)
{
    const struct link *link = network_link(socket->node, socket->remote);
    /* A machine that has started again knows nothing of the connection, and resets it. */
    const struct packet *last = g_queue_peek_tail(&socket->inbox);
    bool forgotten = !socket->peer && !socket->remote->outages && !link->cuts &&
                     !(last && last->kind == PACKET_CLOSE);
    if (link->rejects || forgotten || dice_chance(link->loss_percent / 400.0))
        socket_break(socket);
    if (socket->broken || !socket->peer)
        return;
    struct packet *packet = transmit(socket, kind, length);
    packet->number = number;
    if (length)
        memcpy(packet->data, data, length);
    trace_hash(crc32_iscsi((unsigned char *)packet->data, (int)length, kind) + number);
    fiber_wake_all(&socket->node->stirring);
}

void socket_send_body(struct socket *socket, const void *data, size_t length)
{
    for (size_t at = 0, piece; at < length; at += piece) {
        piece = dice_chance(0.2) ? dice_spread(500, PIECE_MAX) : PIECE_MAX;
        piece = MIN(piece, length - at);
        socket_send(socket, PACKET_BODY, 0, (const char *)data + at, piece);
    }
}

static uint64_t next_arrival(const struct socket *socket)
{
    if (!socket->inbox.head)
        return NEVER;
    const struct packet *packet = socket->inbox.head->data;
    return packet->arrives && network_link(socket->remote, socket->node)->cuts ? NEVER
                                                                               : packet->arrives;
}

struct packet *socket_take(struct socket *socket)
{
    if (next_arrival(socket) > now())
        return NULL;
    if (socket->peer)
        socket->peer->delivered++;
    return g_queue_pop_head_link(&socket->inbox)->data;
}

void sockets_wait(struct socket *const *sockets, size_t count, uint64_t until)
{
    for (size_t i = 0; i < count; i++) {
        sockets[i]->waiter = fiber_current();
        until = MIN(until, next_arrival(sockets[i]));
    }
    fiber_wait(NULL, until);
    for (size_t i = 0; i < count; i++)
        sockets[i]->waiter = NULL;
}

static void say_goodbye(struct socket *socket)
{
    if (!socket->broken && socket->peer && !socket->node->outages)
        transmit(socket, PACKET_CLOSE, 0);
    socket->broken = true;
}

static void empty_inbox(struct socket *socket)
{
    while (socket->inbox.head)
        g_free(g_queue_pop_head_link(&socket->inbox)->data);
}

void socket_break(struct socket *socket)
{
    if (socket->broken)
        return;
    say_goodbye(socket);
    if (socket->peer)
        empty_inbox(socket);
    deliver(socket, PACKET_CLOSE, 0, 0);
}

void socket_close(struct socket *socket)
{
    say_goodbye(socket);
    if (socket->peer)
        socket->peer->peer = NULL;
    empty_inbox(socket);
    g_queue_unlink(&hosts[socket->node->index].sockets, &socket->link);
    g_free(socket);
}
