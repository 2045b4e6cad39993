#include "master/api/security/token_routes.h"

#include <stdlib.h>
#include <string.h>

#include "common/auth/token.h"
#include "common/env/clock.h"
#include "master/auth/authority.h"
#include "master/auth/keys.h"
#include "master/auth/token_life.h"
#include "master/leases/owners.h"
#include "master/store/cluster_time.h"
#include "master/store/entries.h"
#include "master/tasks/token_expiry.h"

#define LIFETIME_MS_MAX (UINT64_C(100) * 366 * 24 * 3600 * 1000)

static struct token_status describe(struct txn *txn, uint64_t id, const struct token_row *row,
                                    struct arena *arena)
{
    const char *unrevoked = token_life_is_over(txn, id, row) ? "expired" : "valid";
    return (struct token_status){.id = id,
                                 .name = row->name,
                                 .role = role_name(row->role),
                                 .state = row->revoked ? "revoked" : unrevoked,
                                 .ino = row->subtree,
                                 .path = entries_path(txn, row->subtree, arena),
                                 .map = token_mapping_name(row->mapping),
                                 .uid = row->uid,
                                 .gid = row->gid,
                                 .created = row->created,
                                 .expires = row->expires,
                                 .issuer = row->issuer};
}

/* `credentials` may be NULL. */
static int read_back(struct http_exchange *exchange, uint64_t id, struct token_status *status,
                     struct credentials *credentials)
{
    const struct api *api = exchange->context;
    struct txn *txn;
    int code = store_begin_read(api->store, &txn, exchange->error);
    if (code < 0)
        return code;
    struct token_row row;
    struct signing_key key;
    bool found = store_get(txn, TABLE_TOKENS, KEY(id), exchange->arena, &row) &&
                 keys_get_signing(txn, exchange->arena, &key);
    if (found)
        *status = describe(txn, id, &row, exchange->arena);
    code = store_end(txn, exchange->error);
    if (code == 0 && !found)
        return error_set(exchange->error, -ENOENT, "the token is gone");
    if (code == 0 && credentials)
        code = authority_complete(&api->authority, exchange->arena, &key, exchange->error);
    if (code == 0 && credentials)
        keys_issue(&key, id, &row, credentials);
    return code;
}

static int draft_row(const struct token_request *request, struct store *store,
                     struct token_row *row, struct error *error)
{
    enum uid_mapping mapping;
    enum role role = role_from_name(request->role);
    if (request->id == 0)
        return error_set(error, -EINVAL, "id: it must not be 0");
    if (role == ROLE_NONE)
        return error_set(error, -EINVAL, "role: it must be admin, write, read or server");
    if (!token_mapping_from_name(request->map, &mapping))
        return error_set(error, -EINVAL, "map: it must be all, root or empty");
    if (request->uid == UINT32_MAX || request->gid == UINT32_MAX ||
        (mapping == MAP_NONE && (request->uid != 0 || request->gid != 0)))
        return error_set(error, -EINVAL, "uid and gid: they need `map`, and must be below %u",
                         UINT32_MAX);
    if (request->lifetime_ms > LIFETIME_MS_MAX)
        return error_set(error, -EINVAL, "a token lasts at most 100 years, or else for ever");
    if (strlen(request->name) > NAME_LENGTH_MAX)
        return error_set(error, -EINVAL, "name: it has at most %d bytes", NAME_LENGTH_MAX);
    *row = (struct token_row){.role = role,
                              .subtree = request->ino ? request->ino : ROOT_INO,
                              .mapping = mapping,
                              .uid = request->uid,
                              .gid = request->gid,
                              .name = request->name};
    if (role == ROLE_SERVER && (row->subtree != ROOT_INO || mapping != MAP_NONE))
        return error_set(error, -EINVAL,
                         "a server's token is for the whole cluster, and maps no uid");
    if (request->lifetime_ms == 0)
        return 0;
    uint64_t cluster_ms = cluster_time_read(store), wall_ms = clock_to_ms(clock_wall());
    row->expires = (wall_ms + request->lifetime_ms + 999) / 1000;
    row->end_ms = cluster_ms + row->expires * 1000 - wall_ms;
    return 0;
}

static int handle_create(struct http_exchange *exchange, const void *request_in, void *reply_out)
{
    const struct api *api = exchange->context;
    const struct token_request *request = request_in;
    struct token_issue *reply = reply_out;
    struct op_add_token op = {.id = request->id};
    int code = principal_check_current(exchange->principal, "make tokens", exchange->error);
    if (code == 0)
        code = draft_row(request, api->store, &op.token, exchange->error);
    op.token.keys = api->keys;
    op.token.issuer = exchange->principal->token;
    if (code == 0)
        code = committer_apply(api->committer, &(struct op){.add_token = &op}, exchange->arena,
                               NULL, exchange->error);
    SCOPED_CREDENTIALS(credentials);
    if (code == 0)
        code = read_back(exchange, op.id, &reply->status, &credentials);
    if (code < 0)
        return code;
    g_autofree char *text = credentials_format(&credentials);
    reply->credentials = arena_text(exchange->arena, text);
    return 0;
}

static int handle_revoke(struct http_exchange *exchange, const void *request, void *reply)
{
    const struct api *api = exchange->context;
    struct op_revoke_token op = {((const struct token_request *)request)->id};
    int code = committer_apply(api->committer, &(struct op){.revoke_token = &op}, exchange->arena,
                               NULL, exchange->error);
    if (code == 0)
        code = token_expiry_end_sessions(api->sessions, api->committer, exchange->error);
    return code < 0 ? code : read_back(exchange, op.id, reply, NULL);
}

static int by_age(const void *left, const void *right)
{
    const struct token_status *a = left, *b = right;
    if (a->created != b->created)
        return a->created < b->created ? -1 : 1;
    return (a->issuer != 0) - (b->issuer != 0);
}

static int handle_list(struct http_exchange *exchange, const void *request, void *reply)
{
    (void)request;
    const struct api *api = exchange->context;
    struct token_list *list = reply;
    struct txn *txn;
    int code = store_begin_read(api->store, &txn, exchange->error);
    if (code < 0)
        return code;
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_TOKENS, NULL, 0); scan_next(&scan);) {
        struct token_row row;
        scan_row(&scan, exchange->arena, &row);
        struct token_status status = describe(txn, key_number(&scan.key, 0), &row, exchange->arena);
        *ARENA_PUSH(exchange->arena, list->tokens) = status;
    }
    if (list->tokens_count > 1)
        qsort(list->tokens, list->tokens_count, sizeof *list->tokens, by_age);
    return store_end(txn, exchange->error);
}

static int handle_pass(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct api *api = exchange->context;
    (void)reply;
    const struct pass_request *request = request_in;
    struct op_pass_session op = {request->session, exchange->principal->token, request->heir};
    int code = committer_apply(api->committer, &(struct op){.pass_session = &op}, exchange->arena,
                               NULL, exchange->error);
    if (code == 0)
        owners_passed(api->sessions, &op);
    return code;
}

void token_routes_add(struct api *api, struct http_server *server)
{
    http_server_add(server, route_token_create(), handle_create, api);
    http_server_add(server, route_token_revoke(), handle_revoke, api);
    http_server_add(server, route_token_list(), handle_list, api);
    http_server_add(server, route_session_pass(), handle_pass, api);
}
