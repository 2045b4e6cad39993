#include "master/api/cluster/self.h"

#include "common/wire/member.h"
#include "master/api/cluster/metrics.h"
#include "master/dashboard/dashboard.h"
#include "master/store/health.h"
#include "master/store/unsettled.h"

static int describe(const struct self *self, struct arena *arena, struct master_status *status,
                    struct error *error)
{
    struct store *store = self->describe(self->context, arena, status);
    if (!store)
        return 0;
    struct txn *txn;
    int code = store_begin_read(store, &txn, error);
    if (code < 0)
        return code;
    status->position = unsettled_position(txn);
    return store_end(txn, error);
}

static int handle_role(struct http_exchange *exchange, const void *request, void *reply)
{
    (void)request;
    return describe(exchange->context, exchange->arena, reply, exchange->error);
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

static int handle_config(struct http_exchange *exchange, const void *request, void *reply)
{
    (void)request;
    const struct self *self = exchange->context;
    *(struct member_config *)reply = *member_describe(self->configuration, exchange->arena);
    return 0;
}

static void put_store(struct store *store, struct metrics_page *page)
{
    const struct store_figures figures = health_figures(store);
    metrics_put(page, "gfsfs_master_store_size_bytes", "The size of the store's file.",
                figures.file_bytes);
    metrics_put(page, "gfsfs_master_store_used_bytes", "What is in use of that file.",
                figures.used_bytes);
    metrics_put(page, "gfsfs_master_store_damaged", "1 while the store has a page that is bad.",
                figures.damaged);
    metrics_put(page, "gfsfs_master_store_converting", "1 while the store has rows in format 1.",
                figures.converting);
    metrics_put(page, "gfsfs_master_store_scrubs_total", "Times that every page was checked.",
                figures.scrubs);
    metrics_put(page, "gfsfs_master_store_mended_pages_total",
                "Pages that were bad on the disk, and were written again from memory.",
                figures.mended);
}

static void collect(void *context, struct metrics_page *page)
{
    const struct self *self = context;
    SCOPED_ARENA(arena);
    struct master_status status = {0};
    struct error error;
    /* A store that cannot be read is a reason not to count on this master. */
    if (describe(self, &arena, &status, &error) < 0)
        status.problem = error.message;
    master_metrics_put_own(&status, page);
    struct store *store = self->describe(self->context, &arena, &status);
    if (store)
        put_store(store, page);
    self->collect(self->context, page);
}

void self_add_routes(struct self *self, struct http_server *server)
{
    http_server_add_metrics(server, "gfsfs-master", (struct metrics_source){collect, self});
    dashboard_add_routes(server);
    http_server_add(server, route_master_role(), handle_role, self);
    http_server_add(server, route_master_digest(), handle_digest, self);
    stranded_add_route(&self->stranded, server);
    http_server_add(server, route_own_config(), handle_config, self);
}
