#include "master/api/cluster/member_routes.h"

#include <stdlib.h>
#include <string.h>

#include "common/base/order.h"
#include "master/chunks/census/servers.h"
#include "master/chunks/cluster/cluster_state.h"
#include "master/members/members.h"

enum {
    ASK_MS = 1000
};

#define OLD_RELEASE "it tells none, so it is probably of release 0.1.0"

static int handle_report(struct http_exchange *exchange, const void *request_in, void *reply)
{
    (void)reply;
    const struct api *api = exchange->context;
    const struct mount_report *report = request_in;
    int code = api_check_owner(exchange, report->session);
    if (code == 0 && !api_session_exists(exchange->context, report->session))
        code = error_set(exchange->error, -E_SESSION_UNKNOWN, "there is no such session");
    return code < 0 ? code : members_note_report(api->members, report, exchange->error);
}

static struct member_status ask_master(struct http_exchange *exchange,
                                       const struct master_status *row)
{
    const struct api *api = exchange->context;
    struct member_status member = {"master", row->address, row->id, NULL, row->problem};
    if (peers_has_role(row, "down"))
        return member;
    if (row->term == api->term) {
        member.config = member_describe(api->configuration, exchange->arena);
        return member;
    }
    struct error error;
    struct member_config *config = ARENA_NEW(exchange->arena, struct member_config, 1);
    int code = http_client_call(api->peers->http, &(struct http_peer){row->address, ASK_MS},
                                route_own_config(), &(struct nothing){0}, exchange->arena, config,
                                NULL, &error);
    member.config = code == 0 ? config : NULL;
    member.absence = code == 0            ? ""
                     : code == -E_STANDBY ? OLD_RELEASE
                                          : arena_text(exchange->arena, error.message);
    return member;
}

static int add_masters(struct http_exchange *exchange, struct member_list *list)
{
    const struct api *api = exchange->context;
    struct master_status alone = {.address = "", .role = "leader", .term = api->term};
    struct master_list masters = {.masters = &alone, .masters_count = 1};
    if (api->peers) {
        masters = (struct master_list){0};
        if (peers_survey(api->peers, exchange->arena, &masters, exchange->error) < 0)
            return -E_BUSY;
    }
    for (size_t i = 0; i < masters.masters_count; i++) {
        const struct member_status member = ask_master(exchange, &masters.masters[i]);
        *ARENA_PUSH(exchange->arena, list->members) = member;
    }
    return 0;
}

static void add_servers(const struct api *api, struct arena *arena, struct member_list *list)
{
    cluster_lock(api->cluster);
    const struct census *census = api->cluster->census;
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        if (server->state == SERVER_FORGOTTEN)
            continue;
        struct member_status member = {"chunkserver", arena_text(arena, server->info.address),
                                       server->info.id, NULL, "it is down"};
        if (server->state == SERVER_LIVE) {
            member.config = members_server_config(api->members, member.id, server->boot, arena);
            member.absence = member.config ? "" : OLD_RELEASE;
        }
        *ARENA_PUSH(arena, list->members) = member;
    }
    cluster_unlock(api->cluster);
}

static int handle_members(struct http_exchange *exchange, const void *request, void *reply)
{
    (void)request;
    const struct api *api = exchange->context;
    struct arena *arena = exchange->arena;
    struct member_list *list = reply;
    struct txn *txn;
    int code = add_masters(exchange, list);
    add_servers(api, arena, list);
    if (code == 0)
        code = store_begin_read(api->store, &txn, exchange->error);
    if (code < 0)
        return code;
    const struct session_list sessions = api_visible_sessions(exchange, txn);
    for (size_t i = 0; i < sessions.sessions_count; i++) {
        const struct session_status *session = &sessions.sessions[i];
        struct member_config *config =
            members_mount(api->members, session->session, true, arena).config;
        const char *name = arena_printf(arena, "%s:%s", session->host, session->mountpoint);
        *ARENA_PUSH(arena, list->members) = (struct member_status){
            "mount", name, session->session, config, config ? "" : OLD_RELEASE};
    }
    return store_end(txn, exchange->error);
}

static int by_calls(const void *left, const void *right)
{
    const struct load_count *a = left, *b = right;
    return a->calls != b->calls ? ORDER(b->calls, a->calls) : ORDER(a->key, b->key);
}

static int by_bytes(const void *left, const void *right)
{
    const struct load_count *a = left, *b = right;
    int order = ORDER(b->read_bytes + b->written_bytes, a->read_bytes + a->written_bytes);
    return order ? order : by_calls(a, b);
}

static int by_latency(const void *left, const void *right)
{
    int order = ORDER(members_rates(right).mean_us, members_rates(left).mean_us);
    return order ? order : by_calls(left, right);
}

static int by_key(const void *left, const void *right)
{
    return ORDER(((const struct load_count *)left)->key, ((const struct load_count *)right)->key);
}

/* Adds up the counts that have one key, and keeps the first `limit` in the given order. */
static void rank(GArray *counts, GCompareFunc order, guint limit)
{
    struct load_count *all = (struct load_count *)counts->data;
    guint kept = 0;
    g_array_sort(counts, by_key);
    for (guint i = 0; i < counts->len; i++) {
        if (kept > 0 && all[kept - 1].key == all[i].key)
            load_count_add(&all[kept - 1], &all[i]);
        else
            all[kept++] = all[i];
    }
    g_array_set_size(counts, kept);
    g_array_sort(counts, order);
    g_array_set_size(counts, limit ? MIN(kept, limit) : kept);
}

static void fill_top(struct http_exchange *exchange, struct txn *txn, GCompareFunc order,
                     guint limit, struct top_report *top)
{
    const struct api *api = exchange->context;
    struct arena *arena = exchange->arena;
    const struct session_list list = api_visible_sessions(exchange, txn);
    g_autoptr(GArray) mounts = g_array_new(false, false, sizeof(struct load_count));
    g_autoptr(GArray) users = g_array_new(false, false, sizeof(struct load_count));
    g_autoptr(GArray) files = g_array_new(false, false, sizeof(struct load_count));
    struct load_count total = {0};
    for (size_t i = 0; i < list.sessions_count; i++) {
        struct members_mount mount =
            members_mount(api->members, list.sessions[i].session, false, arena);
        top->unreported += !mount.config;
        if (mount.load.total.calls == 0)
            continue;
        mount.load.total.key = i;
        load_count_add(&total, &mount.load.total);
        g_array_append_val(mounts, mount.load.total);
        g_array_append_vals(users, mount.load.users, (guint)mount.load.users_count);
        g_array_append_vals(files, mount.load.files, (guint)mount.load.files_count);
    }
    top->total = members_rates(&total);
    rank(mounts, order, limit);
    rank(users, order, limit);
    rank(files, order, limit);
    for (guint i = 0; i < mounts->len; i++) {
        const struct load_count *count = &g_array_index(mounts, struct load_count, i);
        const struct session_status *session = &list.sessions[count->key];
        *ARENA_PUSH(arena, top->mounts) = (struct top_mount){
            session->session, session->host, session->mountpoint, members_rates(count)};
    }
    for (guint i = 0; i < users->len; i++) {
        const struct load_count *count = &g_array_index(users, struct load_count, i);
        *ARENA_PUSH(arena, top->users) =
            (struct top_user){(uint32_t)count->key, members_rates(count)};
    }
    for (guint i = 0; i < files->len; i++) {
        const struct load_count *count = &g_array_index(files, struct load_count, i);
        const char *path = api_visible_path(exchange, txn, count->key);
        *ARENA_PUSH(arena, top->files) = (struct top_file){count->key, path, members_rates(count)};
    }
}

static int handle_top(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct api *api = exchange->context;
    const struct top_request *request = request_in;
    GCompareFunc order = !*request->sort || strcmp(request->sort, "calls") == 0 ? by_calls
                         : strcmp(request->sort, "bytes") == 0                  ? by_bytes
                         : strcmp(request->sort, "latency") == 0                ? by_latency
                                                                                : NULL;
    if (!order)
        return error_set(exchange->error, -EINVAL, "sort: it must be calls, bytes or latency");
    struct txn *txn;
    int code = store_begin_read(api->store, &txn, exchange->error);
    if (code < 0)
        return code;
    fill_top(exchange, txn, order, request->limit, reply);
    return store_end(txn, exchange->error);
}

void member_routes_add(struct api *api, struct http_server *server)
{
    http_server_add(server, route_mount_report(), handle_report, api);
    http_server_add(server, route_member_list(), handle_members, api);
    http_server_add(server, route_top(), handle_top, api);
}
