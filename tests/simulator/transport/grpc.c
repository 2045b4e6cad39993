/* The calls of master/log/etcd/grpc.h, each as a POST of its message on the simulated network. */
#include "master/log/etcd/grpc.h"

#include <string.h>

#include "common/env/clock.h"
#include "common/rpc/http_client.h"
#include "tests/simulator/checks/spin.h"

struct grpc {
    struct http_client *http;
    const char *address;
};

struct grpc *grpc_new(const char *url, const struct etcd_settings *settings)
{
    struct grpc *grpc = g_new(struct grpc, 1);
    *grpc = (struct grpc){http_client_new(), strstr(url, "//") + 2};
    return grpc;
}

void grpc_free(struct grpc *grpc)
{
    http_client_free(grpc->http);
    g_free(grpc);
}

static int consume(void *reply, const uint8_t *data, size_t length, struct error *error)
{
    g_string_append_len(reply, (const char *)data, (gssize)length);
    return 0;
}

int grpc_call(struct grpc *grpc, const struct grpc_request *request, struct arena *arena,
              struct bytes *reply, struct error *error)
{
    g_autoptr(GString) received = g_string_new(NULL);
    const struct http_request post = {.method = "POST",
                                      .target = request->method,
                                      .body = request->message.data,
                                      .body_length = request->message.length,
                                      .consume = consume,
                                      .context = received};
    spin_check(post.target, post.body ? post.body : "", post.body_length);
    const struct http_peer peer = {grpc->address, request->timeout_ms};
    const struct caller caller = {.deadline_ms = clock_ms() + request->timeout_ms};
    struct http_transfer *transfer = http_transfer_begin(grpc->http, &peer, &post, &caller);
    meanwhile_run(request->meanwhile);
    if (http_transfer_finish(transfer, error) < 0)
        return clock_ms() >= caller.deadline_ms ? -ETIMEDOUT : -E_UNREACHABLE;
    *reply = (struct bytes){arena_copy(arena, received->str, received->len), received->len};
    return 0;
}
