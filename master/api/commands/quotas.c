/* The routes for usage and quotas. */
#include "master/state/quotas.h"

#include "common/wire/shares.h"
#include "master/api/commands/command.h"
#include "master/api/commands/saving.h"
#include "master/commit/committer.h"
#include "master/leases/queues.h"
#include "master/store/inodes.h"
#include "master/tasks/spreading.h"
#include "master/usage/accounts.h"
#include "master/usage/held.h"
#include "master/usage/realms.h"
#include "master/usage/usage.h"

enum {
    PAGE_ACCOUNTS = 2048,
    PAGE_ROWS = 32768,
};

static struct quota_status describe(struct reading *reading, uint64_t directory, uint64_t account)
{
    struct quota_row quota;
    store_get(reading->txn, TABLE_QUOTAS, KEY(directory), NULL, &quota);
    const struct standing standing = accounts_standing(reading->txn, account);
    const struct quota_owner owner = {account & ACCOUNT_GROUP ? "group" : "user",
                                      (uint32_t)account};
    return (struct quota_status){
        .path = entries_path(reading->txn, directory, reading->arena),
        .ino = directory,
        .owner = account_is_owners(account) ? owner : (struct quota_owner){.kind = ""},
        .limits = standing.limits,
        .by_default = standing.by_default,
        .bytes = standing.bytes,
        .files = standing.files,
        .history_bytes = standing.held,
        .past_soft_limit = accounts_past_soft_limit(&standing),
        .counting = realms_are_recounting(reading->txn, quota.ticket),
    };
}

static bool is_actors(const struct actor *actor, uint64_t account)
{
    for (size_t i = 0; (account & ACCOUNT_GROUP) && i < actor->groups_count; i++)
        if (actor->groups[i] == (uint32_t)account)
            return true;
    return !(account & ACCOUNT_GROUP) && actor->uid == (uint32_t)account;
}

static void list_actors_quotas(struct reading *reading, struct usage_report *report)
{
    const struct actor *actor = reading->actor;
    const struct scopes over =
        accounts_over(reading->txn, reading->directory.attr.ino, reading->arena);
    for (size_t i = 0; i < over.items_count; i++) {
        const struct scope *scope = &over.items[i];
        size_t count = scope->number & ACCOUNT_GROUP ? actor->groups_count : 1;
        for (size_t j = 0; account_is_owners(scope->number) && j < count; j++) {
            bool group = scope->number & ACCOUNT_GROUP;
            uint32_t id = group ? (uint32_t)actor->groups[j] : actor->uid;
            if (group && j > 0 && actor->groups[j] == actor->groups[0])
                continue;
            const struct quota_status status =
                describe(reading, scope->directory, scope->number | id);
            if (accounts_any_limit(&status.limits))
                *ARENA_PUSH(reading->arena, report->actors_quotas) = status;
        }
    }
}

static int read_usage(struct reading *reading, const void *owner, void *reply)
{
    uint64_t ino = reading->directory.attr.ino, account = 0;
    struct usage_report *report = reply;
    int code = command_check_live(reading);
    if (code == 0)
        code = quotas_find_account(reading->txn, ino, owner, &account, reading->error);
    if (code == 0 && account_is_owners(account) && (uint32_t)account != OWNER_DEFAULT &&
        !is_actors(reading->actor, account))
        code = command_check_overseer(reading);
    if (code < 0)
        return code;
    const struct usage_row used = usage_total(reading->txn, ino);
    struct quota_row quota;
    bool limited = store_get(reading->txn, TABLE_QUOTAS, KEY(ino), NULL, &quota);
    *report =
        (struct usage_report){used.bytes,  used.files,  used.directories,
                              quota.bytes, quota.files, .quota = describe(reading, ino, account)};
    if (account == ino && !limited) {
        report->quota.bytes = used.bytes;
        report->quota.files = used.files + used.directories;
    }
    list_actors_quotas(reading, report);
    return 0;
}

/* Has all that mounts have returned charged to its directories. */
static int catch_up(struct http_exchange *exchange, uint64_t directory)
{
    const struct api *api = exchange->context;
    int code = api_flush_queues(exchange, directory);
    if (code == 0)
        code = spreading_finish(api->store, api->committer, exchange->error);
    return code < 0 ? warrant_redact(warrant_of(exchange->principal, exchange->arena), code,
                                     exchange->error)
                    : 0;
}

static int report_usage(struct http_exchange *exchange, const struct usage_request *request,
                        const struct quota_owner *owner, void *reply)
{
    const struct reading_order order = {request->ino, &request->actor, X_OK, .read = read_usage};
    int code = catch_up(exchange, request->ino);
    return code < 0 ? code : command_read(exchange, &order, owner, reply);
}

int api_usage(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct usage_request *request = request_in;
    int code = report_usage(exchange, request, &request->owner, reply);
    return code < 0 ? code : saving_count(exchange->context, request, reply, exchange->error);
}

static int check_admin(struct reading *reading, const void *request, void *reply)
{
    (void)request;
    (void)reply;
    return access_is_admin(reading->txn, reading->actor)
               ? command_check_live(reading)
               : error_set(reading->error, -EPERM,
                           "only root, or the owner of the cluster's root, may set a quota");
}

int api_quota(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct usage_request *request = request_in;
    if (!request->set)
        return error_set(exchange->error, -EINVAL, "set: it is missing");
    struct op_set_quota set = *request->set;
    set.ino = request->ino;
    const struct reading_order order = {request->ino, &request->actor, .read = check_admin};
    int code = command_read(exchange, &order, request, reply);
    if (code < 0)
        return code;

    /* What mounts have returned already must not fail on the new limit, nor may they run past it.
     */
    const struct api *api = exchange->context;
    spreading_book_carries(api->store, api->committer, NULL); /* only speed depends on it */
    queues_end_all_exclusive(api->sessions);
    code = catch_up(exchange, request->ino);
    if (code == 0)
        code = api_apply(exchange, &(struct op){.set_quota = &set});
    queues_end_all_exclusive(api->sessions);
    return code < 0 ? code : report_usage(exchange, request, &set.owner, reply);
}

static int read_quotas(struct reading *reading, const void *request_in, void *reply)
{
    const struct listing_request *request = request_in;
    struct quota_page *page = reply;
    struct txn *txn = reading->txn;
    int code = command_check_overseer(reading);
    if (code < 0)
        return code;
    page->base = entries_path(txn, request->ino, reading->arena);
    uint64_t account = accounts_next(txn, request->from);
    for (size_t rows = 0; account != 0 && rows < PAGE_ACCOUNTS; rows++) {
        bool owners = account_is_owners(account);
        uint64_t directory = owners ? accounts_directory(txn, account_scope(account)) : account;
        bool covered = command_covers(reading, directory);
        const struct standing standing = accounts_standing(txn, account);
        if (covered && (owners || accounts_any_limit(&standing.limits)))
            *ARENA_PUSH(reading->arena, page->quotas) = describe(reading, directory, account);
        account = accounts_next(txn, (owners && !covered ? account | OWNER_DEFAULT : account) + 1);
    }
    page->next = account;
    return 0;
}

int api_quota_list(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct listing_request *request = request_in;
    const struct reading_order order = {request->ino, &request->actor, X_OK, request->from == 0,
                                        .read = read_quotas};
    return command_read(exchange, &order, request, reply);
}

/* The name in the reading's directory that leads to this one: empty for itself, NULL for none. */
static const char *way_down(struct reading *reading, uint64_t directory, size_t *rows,
                            struct arena *arena)
{
    uint64_t top = reading->directory.attr.ino;
    struct inode_row at = {.link_parent = directory};
    if (directory == top)
        return "";
    for (; at.link_parent != top; *rows -= *rows > 0)
        if (!inodes_peek(reading->txn, at.link_parent, arena, &at))
            return NULL;
    return entries_name(reading->txn, &at, arena);
}

static int read_history(struct reading *reading, const void *request_in, void *reply)
{
    const struct history_request *request = request_in;
    struct history_page *page = reply;
    SCOPED_SHARES(shares, reading->arena);
    bool everyones = access_is_admin(reading->txn, reading->actor);
    struct held_part part;
    page->next = request->from;
    for (size_t rows = PAGE_ROWS; held_next(reading->txn, &page->next, &rows, &part);) {
        SCOPED_ARENA(arena);
        if ((!everyones && part.uid != reading->actor->uid) ||
            !command_covers(reading, part.directory))
            continue;
        const char *name = way_down(reading, part.directory, &rows, &arena);
        shares_add(&shares, &(struct usage_share){name ? name : "", part.uid, part.gid,
                                                  .snapshot_bytes = part.item ? 0 : part.bytes,
                                                  .trash_bytes = part.item ? part.bytes : 0});
    }
    page->shares = shares.items;
    page->shares_count = shares.items_count;
    return command_check_live(reading);
}

int api_history_usage(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct history_request *request = request_in;
    const struct reading_order order = {request->ino, &request->actor, R_OK | X_OK,
                                        request->from.item == 0 && request->from.layer == 0,
                                        .read = read_history};
    return command_read(exchange, &order, request, reply);
}
