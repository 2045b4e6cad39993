#include "tests/simulator/cluster/etcd.h"

#include <stdlib.h>
#include <string.h>

#include "common/rpc/http_server.h"
#include "tests/simulator/cluster/etcd_store.h"
#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/network.h"

enum {
    MEMBERS = 3,
    REQUEST_MAX = 2 << 20, /* 1.5 MiB, in base64 */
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

static void tell_of_leader(json_t *reply)
{
    unsigned number = 0;
    FOR_EACH_NODE (member, NODE_ETCD) {
        number++;
        if (member == node_current())
            json_object_set_new(json_object_get(reply, "header"), "member_id",
                                json_sprintf("%u", number));
        if (member->running && has_quorum(member))
            json_object_set_new(reply, "leader", json_sprintf("%u", number));
    }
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
    const GString *text = exchange->state;
    json_t *request = json_loadb(text->str, text->len, 0, NULL);
    json_t *reply = etcd_store_answer(exchange->path, request);
    if (g_str_has_suffix(exchange->path, "/status"))
        tell_of_leader(reply);
    char *answer = json_dumps(reply, JSON_COMPACT);
    body->length = strlen(answer);
    body->data = arena_copy(exchange->arena, answer, body->length);
    free(answer);
    json_decref(reply);
    json_decref(request);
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
        "POST",           "/v3/*",    REQUEST_MAX,          .receive = receive,
        .finish = finish, .end = end, .access = ACCESS_OPEN};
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
