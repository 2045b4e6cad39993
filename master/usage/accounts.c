#include "master/usage/accounts.h"

#include <inttypes.h>
#include <sys/stat.h>

#include "common/base/counts.h"
#include "master/store/entries.h"
#include "master/usage/credits.h"
#include "master/usage/realms.h"
#include "master/usage/usage.h"

enum {
    /* About twice what a mount queues at most. */
    CRAMPED_BYTES = 512 << 20,
    CRAMPED_FILES = 8192,
};

struct quota_limits accounts_limits_in(const struct quota_row *quota)
{
    return (struct quota_limits){quota->bytes, quota->files, quota->soft_bytes, quota->soft_files,
                                 quota->history};
}

bool accounts_any_limit(const struct quota_limits *limits)
{
    return limits->bytes || limits->files || limits->soft_bytes || limits->soft_files ||
           limits->history;
}

struct scopes accounts_over(struct txn *txn, uint64_t directory, struct arena *arena)
{
    struct scopes over = {0};
    struct quota_row quota;
    for (uint64_t top; (top = usage_next_quota(txn, &directory, &quota)) != 0;) {
        const struct quota_limits own = accounts_limits_in(&quota);
        if (accounts_any_limit(&own))
            *ARENA_PUSH(arena, over.items) = (struct scope){top, top, own.bytes || own.history};
        if (quota.users != 0)
            *ARENA_PUSH(arena, over.items) = (struct scope){quota.users, top, true};
        if (quota.groups != 0)
            *ARENA_PUSH(arena, over.items) = (struct scope){quota.groups, top, true};
    }
    return over;
}

bool accounts_include(const struct scopes *scopes, uint64_t number)
{
    for (size_t i = 0; i < scopes->items_count; i++)
        if (scopes->items[i].number == number)
            return true;
    return false;
}

/* `correction` is signed, and takes off no more than `most`. */
static uint64_t corrected(uint64_t total, uint64_t correction, uint64_t most)
{
    return (int64_t)correction >= 0 ? total + correction : less(total, MIN(-correction, most));
}

static struct standing directory_standing(struct txn *txn, uint64_t directory,
                                          const struct usage_row *ledger)
{
    struct quota_row quota;
    if (!store_get(txn, TABLE_QUOTAS, KEY(directory), NULL, &quota))
        return (struct standing){0};
    const struct usage_row total = usage_total(txn, directory);
    bool capped = quota.capped && realms_are_recounting(txn, quota.ticket);
    return (struct standing){
        .directory = directory,
        .limits = accounts_limits_in(&quota),
        .bytes = corrected(total.bytes, ledger->bytes, capped ? quota.most_bytes : UINT64_MAX),
        .files = corrected(total.files, ledger->files, capped ? quota.most_files : UINT64_MAX) +
                 total.directories};
}

static struct standing owner_standing(struct txn *txn, uint64_t account,
                                      const struct usage_row *ledger)
{
    struct limits_row row;
    bool by_default = !store_get(txn, TABLE_LIMITS, KEY(account), NULL, &row) &&
                      account != account_scope(account) &&
                      store_get(txn, TABLE_LIMITS, KEY(account | OWNER_DEFAULT), NULL, &row);
    return (struct standing){row.directory, row.limits, by_default, ledger->bytes,
                             .files = ledger->files + ledger->directories};
}

static uint64_t excess_of(const struct standing *standing)
{
    return less(standing->held, standing->limits.history);
}

struct standing accounts_standing(struct txn *txn, uint64_t account)
{
    struct usage_row ledger;
    struct held_row held = {0};
    store_get(txn, TABLE_LEDGER, KEY(account), NULL, &ledger);
    struct standing standing = account_is_owners(account)
                                   ? owner_standing(txn, account, &ledger)
                                   : directory_standing(txn, account, &ledger);
    if (standing.limits.history != 0)
        store_get(txn, TABLE_HELD, KEY(account), NULL, &held);
    standing.held = held.bytes;
    bool bounded = standing.limits.bytes != 0 || excess_of(&standing) > 0;
    standing.ceiling = bounded ? less(standing.limits.bytes, excess_of(&standing)) : NO_CEILING;
    return standing;
}

uint64_t accounts_room(const struct standing *standing)
{
    return less(standing->ceiling, standing->bytes);
}

static bool passes(uint64_t used, uint64_t limit)
{
    return limit != 0 && used > limit;
}

bool accounts_past_soft_limit(const struct standing *standing)
{
    return passes(standing->bytes, standing->limits.soft_bytes) ||
           passes(standing->files, standing->limits.soft_files);
}

static uint64_t first_key(struct txn *txn, enum table table, uint64_t from)
{
    struct scan scan;
    scan_start(&scan, txn, table, KEY(from), 0);
    return scan_next(&scan) ? key_number(&scan.key, 0) : UINT64_MAX;
}

uint64_t accounts_directory(struct txn *txn, uint64_t scope)
{
    struct limits_row row;
    uint64_t first = first_key(txn, TABLE_LIMITS, scope);
    return account_scope(first) == scope && store_get(txn, TABLE_LIMITS, KEY(first), NULL, &row) &&
                   store_get(txn, TABLE_QUOTAS, KEY(row.directory), NULL, NULL)
               ? row.directory
               : 0;
}

uint64_t accounts_next(struct txn *txn, uint64_t from)
{
    uint64_t directory = first_key(txn, TABLE_QUOTAS, from);
    if (directory != UINT64_MAX)
        return directory;
    for (from = MAX(from, ACCOUNT_OWNER);;) {
        uint64_t limited = first_key(txn, TABLE_LIMITS, from);
        uint64_t used = first_key(txn, TABLE_LEDGER, from), next = MIN(limited, used);
        if (next == UINT64_MAX)
            return 0;
        if (accounts_directory(txn, account_scope(next)) != 0)
            return next;
        from = (next | OWNER_DEFAULT) + 1;
    }
}

const char *accounts_name(struct txn *txn, uint64_t account, struct arena *arena)
{
    if (!account_is_owners(account))
        return entries_path(txn, account, arena);
    return arena_printf(arena, "%s %u in %s", account & ACCOUNT_GROUP ? "group" : "user",
                        (uint32_t)account,
                        entries_path(txn, accounts_directory(txn, account_scope(account)), arena));
}

int accounts_refuse(struct txn *txn, uint64_t account, bool bytes, struct error *error)
{
    SCOPED_ARENA(arena);
    const struct standing standing = accounts_standing(txn, account);
    const char *name = accounts_name(txn, account, &arena);
    if (bytes && excess_of(&standing) > 0)
        return error_set(error, -EDQUOT,
                         "snapshots hold %" PRIu64 " bytes of %s, whose history may take %" PRIu64,
                         standing.held, name, standing.limits.history);
    return error_set(error, -EDQUOT, "%s has a quota of %" PRIu64 " %s", name,
                     bytes ? standing.limits.bytes : standing.limits.files,
                     bytes ? "bytes" : "files");
}

static bool has_few_files_left(uint64_t used, const struct standing *standing)
{
    return passes(used + CRAMPED_FILES, standing->limits.files);
}

/* Until a file's names have been recounted, its growth counts for each. Its writer pays once. */
static bool is_paid(struct txn *txn, uint64_t account, uint64_t added)
{
    const GArray *extents = store_effects(txn)->extents;
    uint64_t spent = credits_spent(txn, account), written = 0;
    for (guint i = 0; spent > 0 && i < extents->len; i++)
        written += g_array_index(extents, struct extent_change, i).extent.length;
    return (int64_t)added <= (int64_t)spent || (spent > 0 && written <= spent);
}

int accounts_judge(struct txn *txn, uint64_t account, const struct usage_row *net, bool enforce,
                   struct error *error)
{
    uint64_t added = net->files + net->directories;
    bool more_files = (int64_t)added > 0, unpaid = !is_paid(txn, account, net->bytes);
    if (!more_files && !unpaid)
        return 0;
    const struct standing standing = accounts_standing(txn, account);
    if (more_files && has_few_files_left(standing.files, &standing)) {
        struct effects *effects = store_effects(txn);
        effects->cramps |= !has_few_files_left(standing.files - added, &standing);
        effects->adds_to_cramped |= (int64_t)net->directories > 0;
    }
    bool bytes = unpaid && standing.ceiling != NO_CEILING &&
                 standing.bytes + credits_promised(txn, account) > standing.ceiling;
    bool files = more_files && passes(standing.files, standing.limits.files);
    if (!enforce || (!bytes && !files))
        return 0;
    if (!files && standing.bytes <= standing.ceiling)
        credits_note_conflict(txn, account, false);
    return accounts_refuse(txn, account, bytes, error);
}

static bool is_filled_by_history(struct txn *txn, uint64_t account)
{
    const struct standing standing = accounts_standing(txn, account);
    return excess_of(&standing) > 0 && accounts_room(&standing) == 0;
}

int accounts_check_overwrite(struct txn *txn, const struct inode_row *file, struct error *error)
{
    SCOPED_ARENA(arena);
    struct credit_grant under = {0};
    if (store_count(txn, TABLE_HELD) > 0)
        credits_list_accounts(txn, file, &arena, &under);
    for (size_t i = 1; i < under.accounts_count; i++) {
        uint64_t account = under.accounts[i].account;
        if (is_filled_by_history(txn, account) && credits_spent(txn, account) == 0)
            return accounts_refuse(txn, account, true, error);
    }
    return 0;
}

int accounts_check_arrival(struct txn *txn, const struct attr *file, uint64_t from, uint64_t to,
                           struct error *error)
{
    if (store_count(txn, TABLE_HELD) == 0 || file->allocated == 0 || from == to)
        return 0;
    SCOPED_ARENA(arena);
    const struct scopes old = accounts_over(txn, from, &arena),
                        new = accounts_over(txn, to, &arena);
    for (size_t i = 0; i < new.items_count; i++) {
        uint64_t account = account_for(new.items[i].number, file->uid, file->gid);
        if (!accounts_include(&old, new.items[i].number) && is_filled_by_history(txn, account))
            return accounts_refuse(txn, account, true, error);
    }
    return 0;
}

bool accounts_are_cramped(struct txn *txn, const struct inode_row *inode, bool on_credit)
{
    SCOPED_ARENA(arena);
    const struct attr *attr = &inode->attr;
    const struct scopes over =
        accounts_over(txn, S_ISDIR(attr->mode) ? attr->ino : inode->link_parent, &arena);
    for (size_t i = 0; i < over.items_count; i++) {
        uint64_t account = account_for(over.items[i].number, attr->uid, attr->gid);
        const struct standing standing = accounts_standing(txn, account);
        if (has_few_files_left(standing.files, &standing))
            return true;
        if (!on_credit &&
            (account_is_owners(account) || standing.limits.history != 0 ||
             standing.bytes + credits_promised(txn, account) + CRAMPED_BYTES > standing.ceiling))
            return true;
    }
    return false;
}
