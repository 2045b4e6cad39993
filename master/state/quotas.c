#include "master/state/quotas.h"

#include <string.h>
#include <sys/stat.h>

#include "common/base/counts.h"
#include "common/wire/attr_rules.h"
#include "master/state/grant_credit.h"
#include "master/store/inodes.h"
#include "master/usage/accounts.h"
#include "master/usage/booking.h"
#include "master/usage/credits.h"
#include "master/usage/realms.h"
#include "master/usage/spread.h"
#include "master/usage/usage.h"

enum {
    NAMES_AT_ONCE = 512 /* a few milliseconds of work */
};

static bool is_kind(const struct quota_owner *owner, const char *kind)
{
    return strcmp(owner->kind ? owner->kind : "", kind) == 0;
}

int quotas_find_account(struct txn *txn, uint64_t directory, const struct quota_owner *owner,
                        uint64_t *account, struct error *error)
{
    struct quota_row quota;
    store_get(txn, TABLE_QUOTAS, KEY(directory), NULL, &quota);
    uint64_t scope = is_kind(owner, "user") ? quota.users : quota.groups;
    *account = is_kind(owner, "") ? directory : scope != 0 ? scope | owner->id : 0;
    return is_kind(owner, "") || is_kind(owner, "user") || is_kind(owner, "group")
               ? 0
               : error_set(error, -EINVAL, "owner.kind: it is user, group or empty");
}

static struct quota_limits changed_limits(const struct op_set_quota *op, struct quota_limits old)
{
    if (op->clear)
        return (struct quota_limits){0};
    return (struct quota_limits){op->keep_bytes ? old.bytes : op->bytes,
                                 op->keep_files ? old.files : op->files,
                                 op->set_soft_bytes ? op->soft_bytes : old.soft_bytes,
                                 op->set_soft_files ? op->soft_files : old.soft_files,
                                 op->set_history ? op->history : old.history};
}

/* One of which nothing is left from an earlier use; 0 if there is none. */
static uint64_t new_scope(struct txn *txn, bool groups)
{
    static const enum table tables[] = {TABLE_LIMITS, TABLE_LEDGER, TABLE_HELD};
    uint64_t highest = ACCOUNT_OWNER;
    for (size_t i = 0; i < G_N_ELEMENTS(tables); i++) {
        struct scan scan;
        scan_start_before(&scan, txn, tables[i], KEY(UINT64_MAX), 0);
        if (scan_next(&scan))
            highest = MAX(highest, key_number(&scan.key, 0));
    }
    uint64_t scope = highest - highest % ACCOUNT_SCOPE_STEP + ACCOUNT_SCOPE_STEP;
    return scope > INT64_MAX ? 0 : scope | (groups ? ACCOUNT_GROUP : 0);
}

/* An owner's first limits start from the default. Against a default, a row without limits exempts.
 */
static int set_owners_limits(struct apply *apply, const struct op_set_quota *op,
                             struct quota_row *quota)
{
    struct txn *txn = apply->txn;
    bool groups = is_kind(&op->owner, "group");
    uint64_t *scope = groups ? &quota->groups : &quota->users;
    if (*scope == 0 && (*scope = new_scope(txn, groups)) == 0)
        return error_set(apply->error, -ENOSPC, "the cluster has used up its numbers for quotas");
    uint64_t account = *scope | op->owner.id;
    const struct limits_row row = {op->ino,
                                   changed_limits(op, accounts_standing(txn, account).limits)};
    bool exempts = !op->clear && op->owner.id != OWNER_DEFAULT &&
                   store_get(txn, TABLE_LIMITS, KEY(account | OWNER_DEFAULT), NULL, NULL);
    if (exempts || accounts_any_limit(&row.limits)) {
        store_put(txn, TABLE_LIMITS, KEY(account), &row);
        return 0;
    }
    store_delete(txn, TABLE_LIMITS, KEY(account));
    if (accounts_directory(txn, *scope) == 0)
        *scope = 0;
    return 0;
}

static void set_own_limits(struct txn *txn, const struct op_set_quota *op, struct quota_row *quota)
{
    const struct quota_limits limits = changed_limits(op, accounts_limits_in(quota));
    quota->bytes = limits.bytes;
    quota->files = limits.files;
    quota->soft_bytes = limits.soft_bytes;
    quota->soft_files = limits.soft_files;
    quota->history = limits.history;
    quota->once = accounts_any_limit(&limits) && !store_follows_format1(txn);
}

/* Its figures are not final until what this operation has left to recount is done. */
static void await_recount(struct txn *txn, uint64_t directory)
{
    struct quota_row quota;
    if (!store_get(txn, TABLE_QUOTAS, KEY(directory), NULL, &quota))
        return;
    quota.capped = quota.capped && realms_are_recounting(txn, quota.ticket);
    quota.ticket = realms_ticket(txn);
    store_put(txn, TABLE_QUOTAS, KEY(directory), &quota);
}

int apply_set_quota(struct apply *apply, const struct op_set_quota *op)
{
    struct txn *txn = apply->txn;
    struct inode_row directory;
    uint64_t account;
    int code = inodes_get(txn, op->ino, apply->arena, &directory, apply->error);
    if (code == 0)
        code = quotas_find_account(txn, op->ino, &op->owner, &account, apply->error);
    if (code != 0)
        return code;
    if (!S_ISDIR(directory.attr.mode) || directory.attr.nlink == 0)
        return error_set(apply->error, -ENOTDIR, "only a directory can have a quota");
    const struct scopes before = accounts_over(txn, op->ino, apply->arena);
    struct quota_row quota;
    store_get(txn, TABLE_QUOTAS, KEY(op->ino), NULL, &quota);
    if (account == op->ino)
        set_own_limits(txn, op, &quota);
    else if ((code = set_owners_limits(apply, op, &quota)) < 0)
        return code;
    const struct quota_limits own = accounts_limits_in(&quota);
    usage_set_quota(txn, op->ino,
                    accounts_any_limit(&own) || quota.users || quota.groups ? &quota : NULL);
    realms_follow(txn, &directory);
    if (!realms_recount(txn, NAMES_AT_ONCE, true))
        await_recount(txn, op->ino);
    code = usage_settle(txn, false, NULL);
    quotas_find_account(txn, op->ino, &op->owner, &account, NULL);
    credit_note_quota(txn, op->ino, &before, account);
    return code;
}

void quotas_forget(struct txn *txn, uint64_t directory)
{
    struct quota_row quota;
    store_get(txn, TABLE_QUOTAS, KEY(directory), NULL, &quota);
    store_delete(txn, TABLE_QUOTAS, KEY(directory));
    realms_forget(txn, directory, &quota);
}

void quotas_prepare_move(struct txn *txn, const struct attr *inode, uint64_t from, uint64_t to)
{
    usage_prepare_move(txn, inode, from, to);
    credit_note_move(txn, inode, from, to);
}

/* A quota would have room that is not there:
 *   1. A file of 1 GiB has 100 names in a tree. The total is 100 GiB, less 99 in the ledger.
 *   2. The tree moves out. The total falls at once, and the ledger only with the recount.
 * So until then, all that has left is taken for further names. */
static void cap_correction(struct txn *txn, uint64_t directory, const struct usage_row *left)
{
    struct quota_row quota;
    store_get(txn, TABLE_QUOTAS, KEY(directory), NULL, &quota);
    const struct usage_row total = usage_total(txn, directory);
    const struct standing standing = accounts_standing(txn, directory);
    quota.capped = true;
    quota.most_bytes = less(less(total.bytes, standing.bytes), left->bytes);
    quota.most_files = less(less(total.files + total.directories, standing.files), left->files);
    store_put(txn, TABLE_QUOTAS, KEY(directory), &quota);
}

int quotas_finish_move(struct apply *apply, const struct attr *inode, uint64_t from, uint64_t to)
{
    struct txn *txn = apply->txn;
    if (!S_ISDIR(inode->mode))
        return accounts_check_arrival(txn, inode, from, to, apply->error);
    if (from == to || store_count(txn, TABLE_QUOTAS) == 0)
        return 0;
    bool counted = realms_recount(txn, NAMES_AT_ONCE, true);
    const struct scopes old = accounts_over(txn, from, apply->arena);
    const struct scopes new = accounts_over(txn, to, apply->arena);
    for (const struct scope *scope = new.items; scope &&scope < new.items + new.items_count;
         scope++) {
        if (accounts_include(&old, scope->number))
            continue;
        if (!counted && account_is_owners(scope->number))
            return error_set(
                apply->error, -EXDEV,
                "the tree is too large to come under quotas of users or groups at once: "
                "copy it, or move its parts");
        store_effects(txn)->adds_to_cramped |= account_is_owners(scope->number);
        if (!counted)
            await_recount(txn, scope->directory);
    }
    const struct usage_row moved = usage_of_name(txn, to, inode);
    for (size_t i = 0; !counted && i < old.items_count; i++) {
        const struct scope *scope = &old.items[i];
        if (accounts_include(&new, scope->number))
            continue;
        await_recount(txn, scope->directory);
        if (!account_is_owners(scope->number))
            cap_correction(txn, scope->directory, &moved);
    }
    return 0;
}

int quotas_check_fit(struct apply *apply, uint64_t directory, const struct attr *file,
                     const struct attr *replaced)
{
    const struct scopes over = accounts_over(apply->txn, directory, apply->arena);
    for (size_t i = 0; i < over.items_count; i++) {
        uint64_t account = account_for(over.items[i].number, file->uid, file->gid);
        bool frees = account == account_for(account, replaced->uid, replaced->gid);
        const struct standing standing = accounts_standing(apply->txn, account);
        if (less(file->allocated, frees ? attr_used_bytes(replaced) : 0) > accounts_room(&standing))
            return accounts_refuse(apply->txn, account, true, apply->error);
    }
    return 0;
}

int apply_spread_growth(struct apply *apply, const struct op_spread_growth *op)
{
    apply->result->number = spread_advance(apply->txn, op->ino, op->names);
    return usage_settle(apply->txn, false, NULL);
}

int apply_book_carry(struct apply *apply, const struct op_book_carry *op)
{
    apply->result->number = booking_advance(apply->txn, op->below);
    return 0;
}

int apply_recount(struct apply *apply, const struct op_recount *op)
{
    struct txn *txn = apply->txn;
    for (size_t i = 0; i < op->inherited_count; i++) {
        struct quota_row quota;
        struct inode_row directory;
        if (!store_get(txn, TABLE_QUOTAS, KEY(op->inherited[i]), NULL, &quota) ||
            !inodes_peek(txn, op->inherited[i], apply->arena, &directory))
            continue;
        quota.once = quota.once || quota.bytes != 0 || quota.files != 0;
        store_put(txn, TABLE_QUOTAS, KEY(directory.attr.ino), &quota);
        realms_follow(txn, &directory);
        await_recount(txn, directory.attr.ino);
    }
    realms_recount(txn, op->names, false);
    return usage_settle(txn, false, NULL);
}

int apply_set_held(struct apply *apply, const struct op_set_held *op)
{
    for (size_t i = 0; i < op->accounts_count; i++) {
        const struct credit *held = &op->accounts[i];
        if (held->bytes != 0)
            store_put(apply->txn, TABLE_HELD, KEY(held->account), &(struct held_row){held->bytes});
        else
            store_delete(apply->txn, TABLE_HELD, KEY(held->account));
        credit_note_less_room(apply->txn, held->account);
    }
    return 0;
}

void quotas_narrow_space(struct txn *txn, uint64_t directory, struct space *space)
{
    uint64_t bytes_left = UINT64_MAX;
    uint64_t files_left = UINT64_MAX;
    struct quota_row quota;
    for (uint64_t top; (top = usage_next_quota(txn, &directory, &quota)) != 0;) {
        const struct standing standing = accounts_standing(txn, top);
        if (standing.ceiling != NO_CEILING && accounts_room(&standing) < bytes_left) {
            bytes_left = accounts_room(&standing);
            space->total_bytes = quota.bytes != 0 ? quota.bytes : standing.bytes;
        }
        if (quota.files != 0 && less(quota.files, standing.files) < files_left) {
            files_left = less(quota.files, standing.files);
            space->max_inodes = quota.files;
            space->inodes = quota.files - files_left;
        }
    }
    /* Room that a quota allows and the cluster lacks must not show as used. */
    if (bytes_left != UINT64_MAX && bytes_left > space->free_bytes)
        space->total_bytes -= bytes_left - space->free_bytes;
    space->free_bytes = MIN(space->free_bytes, bytes_left);
}
