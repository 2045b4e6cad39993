#include "master/api/cluster/admin.h"

#include <inttypes.h>
#include <string.h>

#include "common/env/clock.h"
#include "master/api/cluster/status.h"
#include "master/chunks/census/placement.h"
#include "master/chunks/cluster/server_rows.h"

static int find_by_name(const struct census *census, const char *name, struct server **found,
                        struct error *error)
{
    unsigned matches = 0;
    for (size_t i = 0; i < census->servers->len; i++) {
        struct server *server = server_at(census, i);
        char id[17];
        g_snprintf(id, sizeof id, "%016" PRIx64, server->info.id);
        if (server->state != SERVER_FORGOTTEN &&
            (strcmp(name, id) == 0 || strcmp(name, server->info.address) == 0 ||
             strcmp(name, server->info.host) == 0)) {
            *found = server;
            matches++;
        }
    }
    if (matches == 0)
        return error_set(
            error, -ENOENT,
            "no chunkserver has the address, id or host \"%s\"; `gfsfs status` lists them", name);
    if (matches > 1)
        return error_set(error, -EINVAL, "%u chunkservers match \"%s\": give the address or the id",
                         matches, name);
    return 0;
}

/* Turns a request into an operation whose `save` starts as the server's present row. */
typedef int (*order)(const struct cluster *cluster, const struct server *server,
                     const struct server_request *request, struct op_set_server *op,
                     struct error *error);

static int order_drain(const struct cluster *cluster, const struct server *server,
                       const struct server_request *request, struct op_set_server *op,
                       struct error *error)
{
    const struct census *census = cluster->census;
    unsigned hosts = placement_count_hosts(census, server);
    unsigned needed = census_widest_policy(census);
    if (!request->cancel && census->loading)
        return error_set(error, -E_BUSY, "the master is still loading its chunks");
    if (!request->cancel && !server->draining && hosts < needed)
        return error_set(error, -EINVAL,
                         "%s needs %u hosts, and without %s there are %u: add a chunkserver first",
                         needed > census->settings.copies ? "the policy of some files"
                                                          : "each chunk",
                         needed, server->info.address, hosts);
    op->save->draining = !request->cancel;
    return 0;
}

static int order_maintenance(const struct cluster *cluster, const struct server *server,
                             const struct server_request *request, struct op_set_server *op,
                             struct error *error)
{
    (void)server;
    if (request->duration_ms > CLUSTER_TIME_MAX)
        return error_set(error, -EINVAL, "duration_ms is more than ten years");
    op->save->maintenance_until = server_rows_deadline(cluster, request->duration_ms);
    return 0;
}

static int order_forget(const struct cluster *cluster, const struct server *server,
                        const struct server_request *request, struct op_set_server *op,
                        struct error *error)
{
    (void)cluster;
    (void)request;
    if (server->state == SERVER_LIVE || server->state == SERVER_AWAITED)
        return error_set(error, -EBUSY, "chunkserver %s is not down: drain it and stop it first",
                         server->info.address);
    *op = (struct op_set_server){.forget = server->info.id};
    return 0;
}

static int carry_out(struct http_exchange *exchange, const struct server_request *request,
                     order decide, struct server_status *reply)
{
    const struct api *api = exchange->context;
    struct cluster *cluster = api->cluster;
    struct census *census = cluster->census;
    struct server *server = NULL;
    struct server_row row = {0};
    struct op_set_server op = {.save = &row};

    pthread_mutex_lock(&cluster->server_rows_lock);
    cluster_lock(cluster);
    int code = find_by_name(census, request->server, &server, exchange->error);
    if (code == 0 && server) {
        row = server_rows_make(cluster, server, exchange->arena);
        code = decide(cluster, server, request, &op, exchange->error);
    }
    cluster_unlock(cluster);
    if (code == 0)
        code = committer_apply(api->committer, &(struct op){.set_server = &op}, exchange->arena,
                               NULL, exchange->error);
    if (code == 0 && server) {
        cluster_lock(cluster);
        if (op.forget)
            server_set_state(census, server, SERVER_FORGOTTEN);
        else
            server_rows_take(cluster, &row);
        servers_review(census);
        *reply = status_of_server(census, server, exchange->arena);
        cluster_unlock(cluster);
    }
    pthread_mutex_unlock(&cluster->server_rows_lock);
    return code;
}

static int handle_drain(struct http_exchange *exchange, const void *request, void *reply)
{
    return carry_out(exchange, request, order_drain, reply);
}

static int handle_maintenance(struct http_exchange *exchange, const void *request, void *reply)
{
    return carry_out(exchange, request, order_maintenance, reply);
}

static int handle_forget(struct http_exchange *exchange, const void *request, void *reply)
{
    return carry_out(exchange, request, order_forget, reply);
}

void admin_add_routes(struct api *api, struct http_server *server)
{
    http_server_add(server, route_drain(), handle_drain, api);
    http_server_add(server, route_maintenance(), handle_maintenance, api);
    http_server_add(server, route_forget(), handle_forget, api);
}
