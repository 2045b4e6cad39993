#include "tests/simulator/cluster/etcd.h"

#include <string.h>

#include "common/rpc/http_server.h"
#include "master/log/etcd/etcd_messages.h"
#include "tests/simulator/cluster/etcd_store.h"
#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/network.h"
#include "tests/simulator/world/trace.h"

enum {
    MEMBERS = 3,
    REQUEST_MAX = 3 << 19,
};

#define REQUEST_TIMEOUT (7 * SECOND)

static bool is_open(const struct link *link)
{
    return !link->cuts && !link->rejects;
}

static bool has_quorum(const struct node *member)
{
    unsigned votes = 0;
    FOR_EACH_NODE (other, NODE_ETCD)
        votes += other->running && !other->pauses && is_open(network_link(member, other)) &&
                 is_open(network_link(other, member));
    return votes > MEMBERS / 2;
}

static void tell_of_leader(GString *response)
{
    const struct node *leader = NULL;
    FOR_EACH_NODE (member, NODE_ETCD)
        if (member->running && has_quorum(member))
            leader = member;
    protobuf_put_number(response, STATUS_RESPONSE_LEADER, leader ? leader->index + 1 : 0);
}

static void answer(const char *method, const GString *message, GString *response)
{
    bool malformed = false;
    if (strcmp(method, ETCD_TXN) == 0) {
        const struct bytes bytes = {(const uint8_t *)message->str, message->len};
        etcd_store_transact((struct protobuf){.bytes = bytes, .malformed = &malformed}, response);
    } else if (strcmp(method, ETCD_STATUS) == 0) {
        tell_of_leader(response);
    } else {
        REQUIRE(strcmp(method, ETCD_COMPACT) == 0, "unsupported", "etcd has no %s", method);
    }
    REQUIRE(!malformed, "etcd", "a request does not decode");
    size_t header = protobuf_open(response, RESPONSE_HEADER);
    protobuf_put_number(response, HEADER_MEMBER_ID, node_current()->index + 1);
    protobuf_put_number(response, HEADER_REVISION, etcd_store_revision());
    protobuf_close(response, header);
}

static int receive(struct http_exchange *exchange, const uint8_t *data, size_t length)
{
    if (!exchange->state)
        exchange->state = g_string_new(NULL);
    g_string_append_len(exchange->state, (const char *)data, (gssize)length);
    return 0;
}

static int finish(struct http_exchange *exchange, struct http_body *body)
{
    uint64_t began = now();
    for (; !has_quorum(node_current()); fiber_sleep(100 * MS))
        if (now() - began > REQUEST_TIMEOUT)
            return error_set(exchange->error, -E_BUSY, "etcdserver: request timed out");
    fiber_sleep(dice_spread(200 * US, 3 * MS));
    g_autoptr(GString) response = g_string_new(NULL);
    answer(exchange->path, exchange->state, response);
    body->length = response->len;
    body->data = arena_copy(exchange->arena, response->str, response->len);
    fiber_sleep(dice_spread(200 * US, 3 * MS));
    return 0;
}

static void end(struct http_exchange *exchange)
{
    if (exchange->state)
        g_string_free(exchange->state, true);
}

static int run_member(struct node *node)
{
    static const struct http_raw_route route = {
        "POST",           "/etcdserverpb.*", REQUEST_MAX,          .receive = receive,
        .finish = finish, .end = end,        .access = ACCESS_OPEN};
    struct http_server *server = http_server_new();
    http_server_add_raw(server, &route, NULL);
    INVARIANT(http_server_start(server, node->name, NULL) == 0);
    while (!node->terminated)
        fiber_wait(&node->signalled, NEVER);
    http_server_free(server);
    return 0;
}

void etcd_start(void)
{
    for (int i = 0; i < MEMBERS; i++)
        node_release(node_new("etcd", NODE_ETCD, run_member, NULL));
}
