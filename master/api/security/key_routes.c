#include "master/api/security/key_routes.h"

#include <inttypes.h>

#include "master/auth/keys.h"
#include "master/chunks/census/servers.h"
#include "master/chunks/cluster/cluster_state.h"
#include "master/tasks/token_expiry.h"

static void add_servers(const struct api *api, struct arena *arena, struct keys_status *status)
{
    cluster_lock(api->cluster);
    const struct census *census = api->cluster->census;
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        const char *address = server->info.address;
        struct server_keys keys = {0};
        bool heard = members_server_keys(api->members, server->info.id, &keys);
        if (server->state == SERVER_FORGOTTEN)
            continue;
        if (server->state != SERVER_DEAD && (!heard || keys.certificate_is_old))
            *ARENA_PUSH(arena, status->uncertified) = arena_text(arena, address);
        if (!heard || keys.token_is_old)
            *ARENA_PUSH(arena, status->holdouts) =
                (struct key_holdout){"chunkserver", arena_text(arena, address), keys.token};
    }
    cluster_unlock(api->cluster);
}

static void add_mounts(struct http_exchange *exchange, struct txn *txn, struct keys_status *status)
{
    struct arena *arena = exchange->arena;
    const struct session_list list = api_visible_sessions(exchange, txn);
    for (size_t i = 0; i < list.sessions_count; i++) {
        const struct session_status *session = &list.sessions[i];
        struct token_row row;
        if (store_get(txn, TABLE_TOKENS, KEY(session->token), arena, &row) &&
            row.keys < status->keys)
            *ARENA_PUSH(arena, status->holdouts) = (struct key_holdout){
                "mount", arena_printf(arena, "%s:%s", session->host, session->mountpoint),
                session->token};
    }
}

static int handle_status(struct http_exchange *exchange, const void *request, void *reply)
{
    (void)request;
    const struct api *api = exchange->context;
    struct keys_status *status = reply;
    struct keys_row keys = {0};
    struct txn *txn;
    int code = store_begin_read(api->store, &txn, exchange->error);
    if (code < 0)
        return code;
    keys_get(txn, exchange->arena, &keys);
    *status = (struct keys_status){.keys = keys.number,
                                   .overlap = keys_overlap(&keys),
                                   .changing = keys.wanted || keys_stage(&keys) != api->keys_stage};
    if (status->overlap)
        add_mounts(exchange, txn, status);
    code = store_end(txn, exchange->error);
    if (status->overlap)
        add_servers(api, exchange->arena, status);
    return code;
}

/* It would keep its certificate, which holders of new credentials do not trust. */
static int check_upgraded(const struct api *api, struct error *error)
{
    int code = 0;
    cluster_lock(api->cluster);
    const struct census *census = api->cluster->census;
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        if (server->state == SERVER_LIVE && server->chunk_format == 0)
            code = error_set(error, -EOPNOTSUPP,
                             "chunkserver %s is of release 0.1.0; upgrade it first",
                             server->info.address);
    }
    cluster_unlock(api->cluster);
    return code;
}

static int handle_replace(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct api *api = exchange->context;
    const struct keys_request *request = request_in;
    struct op_change_keys op = {.want = request->keys + 1};
    int code = check_upgraded(api, exchange->error);
    if (code == 0)
        code = committer_apply(api->committer, &(struct op){.change_keys = &op}, exchange->arena,
                               NULL, exchange->error);
    return code < 0 ? code : handle_status(exchange, NULL, reply);
}

static int handle_finish(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct api *api = exchange->context;
    const struct keys_request *request = request_in;
    const struct keys_status *status = reply;
    struct op_change_keys op = {.retire_below = request->keys};
    int code = principal_check_current(exchange->principal, "end the overlap", exchange->error);
    if (code == 0)
        code = handle_status(exchange, NULL, reply);
    if (code == 0 && status->holdouts_count > 0 && !request->force)
        return error_set(exchange->error, -EBUSY,
                         "%s %s%s may still use the old keys; `gfsfs keys` lists all, and --force "
                         "shuts them out",
                         status->holdouts[0].kind, status->holdouts[0].name,
                         status->holdouts_count > 1 ? " and others" : "");
    if (code == 0)
        code = committer_apply(api->committer, &(struct op){.change_keys = &op}, exchange->arena,
                               NULL, exchange->error);
    if (code == 0)
        code = token_expiry_end_sessions(api->sessions, api->committer, exchange->error);
    return code < 0 ? code : handle_status(exchange, NULL, reply);
}

void key_routes_add(struct api *api, struct http_server *server)
{
    http_server_add(server, route_keys_status(), handle_status, api);
    http_server_add(server, route_keys_replace(), handle_replace, api);
    http_server_add(server, route_keys_finish(), handle_finish, api);
}
