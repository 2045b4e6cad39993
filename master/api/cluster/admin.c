#include "master/api/cluster/admin.h"

#include <inttypes.h>
#include <string.h>

#include "common/env/clock.h"
#include "common/wire/disk_states.h"
#include "master/api/cluster/status.h"
#include "master/chunks/census/shortfalls.h"
#include "master/chunks/census/space.h"
#include "master/chunks/cluster/server_rows.h"
#include "master/chunks/repair/drains.h"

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
typedef int (*decision)(const struct cluster *cluster, const struct server *server,
                        const struct server_request *request, struct op_set_server *op,
                        struct error *error);

static int check_dispensable(const struct census *census, const struct server *server,
                             struct error *error)
{
    unsigned hosts = space_count_hosts(census, server);
    unsigned needed = census_widest_policy(census);
    if (census->loading)
        return error_set(error, -E_BUSY, "the master is still loading its chunks");
    if (!server->draining && hosts < needed)
        return error_set(error, -EINVAL,
                         "%s needs %u hosts, and without %s there are %u: add a chunkserver first",
                         needed > census->settings.copies ? "the policy of some files"
                                                          : "each chunk",
                         needed, server->info.address, hosts);
    return 0;
}

static int check_places(const struct census *census, struct departure departure,
                        struct error *error)
{
    struct error reason;
    if (census->loading)
        return error_set(error, -E_BUSY, "the master is still loading its chunks");
    if (shortfalls_check_departure(census, departure, &reason) == 0)
        return 0;
    return error_set(error, -EINVAL,
                     "the policy of some files needs it: %s. Add another or change that policy "
                     "first, or give --force to let the copies spill",
                     reason.message);
}

static int order_drain(const struct cluster *cluster, const struct server *server,
                       const struct server_request *request, struct op_set_server *op,
                       struct error *error)
{
    op->save->draining = !request->cancel;
    if (request->cancel)
        return 0;
    int code = check_dispensable(cluster->census, server, error);
    return code < 0 || request->force
               ? code
               : check_places(cluster->census, (struct departure){.server = server}, error);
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
                     decision decide, struct server_status *reply)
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

/* What the server's other disks cannot take has to go to other hosts. */
static int check_disk_drain(const struct census *census, const struct server *server,
                            const struct disk_report *disk, struct error *error)
{
    uint64_t leaving = 0, room = 0;
    for (const struct disk_report *each = server->disks; each < server->disks + server->disks_count;
         each++) {
        if (each == disk || disk_report_is_leaving(each))
            leaving += each->used_bytes;
        else
            room += each->free_bytes;
    }
    int code = leaving < room ? 0 : check_dispensable(census, server, error);
    if (code != -EINVAL)
        return code;
    return error_set(error, code,
                     "%s has no other disk with space for the chunks of %s, and there are too few "
                     "other hosts to take them: add a disk or a chunkserver first",
                     server->info.address, disk->path);
}

static int check_disk_order(const struct census *census, const struct server *server,
                            const struct disk_request *request, struct error *error)
{
    const struct disk_order *order = &request->order;
    static const char *const actions[] = {"add", "drain", "undrain", "remove", NULL};
    if (!order->id || !g_strv_contains(actions, order->action))
        return error_set(error, -EINVAL,
                         "order: it needs an id, and an action: add, drain, undrain or remove");
    if (!g_path_is_absolute(order->path) || strlen(order->path) >= PATH_MAX)
        return error_set(error, -EINVAL, "give the data folder's absolute path on its chunkserver");
    if (server->state == SERVER_AWAITED)
        return error_set(error, -E_BUSY, "chunkserver %s has not called since the master started",
                         server->info.address);
    if (server->chunk_format == 0 && server->state == SERVER_LIVE)
        return error_set(error, -EOPNOTSUPP, "chunkserver %s is of release 0.1.0: upgrade it first",
                         server->info.address);
    if (server->state == SERVER_DEAD)
        return error_set(error, -EHOSTDOWN, "chunkserver %s is down", server->info.address);
    g_autofree char *path = g_canonicalize_filename(order->path, "/");
    const struct disk_report *disk = disk_report_find(server->disks, server->disks_count, path);
    if (strcmp(order->action, "drain") != 0 || !disk || !disk_report_is_in_use(disk))
        return 0;
    int code = check_disk_drain(census, server, disk, error);
    return code < 0 || request->force
               ? code
               : check_places(census, (struct departure){server, disk}, error);
}

/* The outcome is read first, so that the disk is shown as it was then, or later. */
static int follow_disk_order(struct http_exchange *exchange, const struct disk_request *request,
                             bool gives, struct disk_progress *progress)
{
    const struct api *api = exchange->context;
    struct error *error = exchange->error;
    struct server *server = NULL;
    int code = disk_orders_poll(api->disk_orders, request->order.id, progress, error);
    if (code)
        return error_wrap(error, code, "chunkserver %s", request->server);
    cluster_lock(api->cluster);
    code = find_by_name(api->cluster->census, request->server, &server, error);
    if (code == 0 && server && gives && !progress->known) {
        code = check_disk_order(api->cluster->census, server, request, error);
        if (code == 0)
            code = disk_orders_give(api->disk_orders, server->info.id, &request->order, error);
        progress->known = true;
    }
    if (code == 0 && server) {
        g_autofree char *path = g_canonicalize_filename(request->order.path, "/");
        const struct disk_report *disk = disk_report_find(server->disks, server->disks_count, path);
        const struct server_disk now = {server->info, server->state != SERVER_DEAD,
                                        disk ? *disk : (struct disk_report){.path = path}};
        schema_copy(server_disk_schema(), &now, exchange->arena, &progress->now);
        progress->drain_obstacle = drains_obstacle(api->cluster->census, server, exchange->arena);
    }
    cluster_unlock(api->cluster);
    return code;
}

static int handle_disk_order(struct http_exchange *exchange, const void *request, void *reply)
{
    return follow_disk_order(exchange, request, true, reply);
}

static int handle_disk_poll(struct http_exchange *exchange, const void *request, void *reply)
{
    return follow_disk_order(exchange, request, false, reply);
}

void admin_add_routes(struct api *api, struct http_server *server)
{
    http_server_add(server, route_drain(), handle_drain, api);
    http_server_add(server, route_maintenance(), handle_maintenance, api);
    http_server_add(server, route_forget(), handle_forget, api);
    http_server_add(server, route_disk_order(), handle_disk_order, api);
    http_server_add(server, route_disk_poll(), handle_disk_poll, api);
}
