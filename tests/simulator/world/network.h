/* Connections between nodes. As with TCP, each direction delivers in order, a lost packet comes
 * late or breaks the connection, and what a cut holds up arrives when the cut ends. */
#pragma once

#include "tests/simulator/world/node.h"

/* One direction between two nodes. Faults add to these, and take away what they added. */
struct link {
    int cuts;    /* nothing arrives */
    int rejects; /* what is sent breaks its connection */
    int loss_percent;
    int duplicate_percent; /* of requests */
    int64_t delay;         /* the most that is added to a packet's way */
    int64_t lag;           /* that is added to every one's */
};

struct link *network_link(const struct node *from, const struct node *to);
uint64_t network_round_trip(const struct node *from, const struct node *to); /* at the least */
void network_changed(void); /* after a cut has ended */

enum packet_kind {
    PACKET_REQUEST, /* `number` is the body's length */
    PACKET_INTERIM,
    PACKET_REPLY, /* `number` is the status */
    PACKET_BODY,
    PACKET_END, /* of a reply */
    PACKET_CLOSE,
};

struct packet {
    GList link;
    enum packet_kind kind;
    uint64_t number;
    uint64_t arrives;
    size_t length;
    char data[]; /* followed by a zero */
};

/* One end of a connection. It goes with its process. */
struct socket {
    struct node *node, *remote;
    uint64_t delivered;  /* packets that the other end has taken */
    uint64_t busy_until; /* nothing that it sends arrives sooner */

    struct socket *peer; /* NULL once that is closed */
    GQueue inbox;
    struct fiber *waiter;
    bool broken; /* it sends no more */
    GList link;
};

/* `accept` runs on the caller's fiber, and does not wait. NULL stops listening. */
void network_listen(void (*accept)(void *context, struct socket *socket), void *context);
void network_close_all(struct node *node);

struct socket *socket_connect(struct node *remote); /* a failure shows as silence or PACKET_CLOSE */
void socket_send(struct socket *socket, enum packet_kind kind, uint64_t number, const void *data,
                 size_t length);
void socket_send_body(struct socket *socket, const void *data, size_t length); /* in pieces */
struct packet *socket_take(struct socket *socket); /* for g_free; NULL if none has arrived */
/* Returns by the time that one of them has a packet, or at `until`, and perhaps sooner. */
void sockets_wait(struct socket *const *sockets, size_t count, uint64_t until);
void socket_break(struct socket *socket); /* both ends get PACKET_CLOSE */
void socket_close(struct socket *socket);
