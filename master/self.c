#include "master/self.h"

static int handle_role(struct http_exchange *exchange, const void *request, void *reply)
{
    (void)request;
    const struct self *self = exchange->context;
    struct master_status *status = reply;
    struct store *store = self->describe(self->context, exchange->arena, status);
    if (!store)
        return 0;
    struct txn *txn;
    int code = store_begin_read(store, &txn, exchange->error);
    if (code < 0)
        return code;
    status->position = store_header(txn)->position;
    return store_end(txn, exchange->error);
}

static int handle_digest(struct http_exchange *exchange, const void *request, void *reply)
{
    (void)request;
    const struct self *self = exchange->context;
    struct store *store =
        self->describe(self->context, exchange->arena, &(struct master_status){0});
    if (!store)
        return error_set(exchange->error, -E_BUSY, "this master has no store yet");
    struct txn *txn;
    int code = store_begin_read(store, &txn, exchange->error);
    if (code < 0)
        return code;
    uint8_t digest[32];
    store_digest(txn, digest);
    char *hex = arena_alloc(exchange->arena, 2 * sizeof digest + 1);
    for (size_t i = 0; i < sizeof digest; i++)
        g_snprintf(hex + 2 * i, 3, "%02x", digest[i]);
    *(struct master_digest *)reply = (struct master_digest){store_header(txn)->position, hex};
    return store_end(txn, exchange->error);
}

void self_add_routes(struct self *self, struct http_server *server)
{
    http_server_add(server, route_master_role(), handle_role, self);
    http_server_add(server, route_master_digest(), handle_digest, self);
}
