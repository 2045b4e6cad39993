/* Unary gRPC calls to one member of etcd. Thread-safe. */
#pragma once

#include "common/wire/schema.h"
#include "master/log/etcd/settings.h"

struct grpc;

/* `url` is SCHEME://HOST:PORT. Both arguments must outlive the result. Nothing is sent yet. */
struct grpc *grpc_new(const char *url, const struct etcd_settings *settings);
void grpc_free(struct grpc *grpc);

/* Work for the calling thread while a request is on its way. It runs at most once. */
struct meanwhile {
    void (*run)(void *context); /* NULL once it has */
    void *context;
};

static inline void meanwhile_run(struct meanwhile *meanwhile)
{
    if (!meanwhile || !meanwhile->run)
        return;
    meanwhile->run(meanwhile->context);
    meanwhile->run = NULL;
}

struct grpc_request {
    const char *method; /* /PACKAGE.SERVICE/METHOD */
    struct bytes message;
    uint64_t timeout_ms;
    struct meanwhile *meanwhile; /* may be NULL; a reply that comes during it is never too late */
};

/* The reply's message goes to `arena`. -ETIMEDOUT has no text; -E_UNREACHABLE has the cause, or the
 * server's own message. A request may arrive twice. */
int grpc_call(struct grpc *grpc, const struct grpc_request *request, struct arena *arena,
              struct bytes *reply, struct error *error);
