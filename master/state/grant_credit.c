#include "master/state/grant_credit.h"

#include <inttypes.h>
#include <sys/stat.h>

#include "common/wire/attr_rules.h"
#include "master/store/extents.h"
#include "master/store/inodes.h"
#include "master/usage/credits.h"

enum {
    /* No session is topped up past this part of the room, so that others need no recall. */
    SHARE = 4
};

uint64_t credit_top_up(uint64_t held, uint64_t spare)
{
    uint64_t level = MIN((held + spare) / SHARE, (uint64_t)CREDIT_MAX);
    return level - MIN(held, level);
}

/* What the quota has left, counting credit as free. */
static uint64_t room_of(struct txn *txn, uint64_t account)
{
    const struct standing standing = accounts_standing(txn, account);
    return accounts_room(&standing);
}

bool credit_is_contested(const struct credit_terms *terms, uint64_t account)
{
    for (size_t i = 0; i < terms->contested_count; i++)
        if (terms->contested[i] == account)
            return true;
    return false;
}

static uint64_t grant_of_quota(struct apply *apply, const struct op_credit *op,
                               const struct account_grant *account)
{
    struct txn *txn = apply->txn;
    uint64_t need = op->need, room = room_of(txn, account->account);
    if (need > room)
        return 0;
    uint64_t spare = room - MIN(credits_promised(txn, account->account), room);
    if (need > spare) {
        credits_note_conflict(txn, account->account, false);
        return 0;
    }
    if (credit_is_contested(&op->terms, account->account))
        return need;
    uint64_t held = credits_held(txn, account->account, apply->session);
    return need + credit_top_up(held + need, spare - need);
}

static struct credit_grant *begin_grant(struct apply *apply, const struct credit_terms *terms)
{
    struct credit_grant *grant = ARENA_NEW(apply->arena, struct credit_grant, 1);
    grant->position = store_header(apply->txn)->position + 1;
    grant->terms = *terms;
    grant->terms.contested_count = 0;
    return apply->result->credit = grant;
}

int apply_credit(struct apply *apply, const struct op_credit *op)
{
    struct txn *txn = apply->txn;
    struct credit_grant *grant = begin_grant(apply, &op->terms);
    for (size_t i = 0; i < op->release_count; i++)
        credits_set(txn, op->release[i], apply->session, 0);
    if (op->ino == 0)
        return 0;
    /* It is only peeked at: a mount that holds it exclusively keeps it under the same quotas. */
    struct inode_row inode;
    if (!inodes_find(txn, op->ino, apply->arena, &inode))
        return error_set(apply->error, -ESTALE, "inode %" PRIu64 " does not exist", op->ino);
    credits_list_accounts(txn, &inode, apply->arena, grant);
    for (size_t i = 0; i < grant->accounts_count; i++) {
        struct account_grant *each = &grant->accounts[i];
        each->bytes = each->account == ACCOUNT_CLUSTER ? op->terms.cluster_bytes
                                                       : grant_of_quota(apply, op, each);
        if (each->bytes > 0)
            credits_set(txn, each->account, apply->session,
                        credits_held(txn, each->account, apply->session) + each->bytes);
    }
    return 0;
}

void credit_grant_at_open(struct apply *apply, const struct op_open_session *op, bool is_new)
{
    if (is_new)
        credits_set(apply->txn, ACCOUNT_CLUSTER, op->session, op->terms.cluster_bytes);
    struct credit_grant *grant = begin_grant(apply, &op->terms);
    *ARENA_PUSH(apply->arena, grant->accounts) = (struct account_grant){
        ACCOUNT_CLUSTER, credits_held(apply->txn, ACCOUNT_CLUSTER, op->session)};
}

void credit_note_move(struct txn *txn, const struct attr *inode, uint64_t from, uint64_t to)
{
    if (from != to && (S_ISREG(inode->mode) || S_ISDIR(inode->mode)) &&
        credits_quota_in(txn, from) != credits_quota_in(txn, to))
        credits_note_conflict(txn, credits_nearest_account(txn, from), true);
}

void credit_note_name(struct txn *txn, const struct inode_row *inode, uint64_t directory)
{
    /* Nobody has written a new inode, and a directory without a name is empty. */
    if (!S_ISREG(inode->attr.mode) || (inode->attr.nlink == 0 && inode->trash == 0))
        return;
    uint64_t home = inode->attr.nlink > 0 ? inode->link_parent : 0;
    uint64_t entered = credits_quota_in(txn, directory);
    if (entered != 0 && entered != credits_quota_in(txn, home))
        credits_note_conflict(txn, credits_nearest_account(txn, home), true);
}

void credit_note_less_room(struct txn *txn, uint64_t account)
{
    if (credits_promised(txn, account) > room_of(txn, account))
        credits_note_conflict(txn, account, true);
}

static bool is_on_credit(const struct scopes *over, uint64_t number)
{
    for (size_t i = 0; i < over->items_count; i++)
        if (over->items[i].number == number)
            return over->items[i].on_credit;
    return false;
}

void credit_note_quota(struct txn *txn, uint64_t directory, const struct scopes *before,
                       uint64_t account)
{
    SCOPED_ARENA(arena);
    const struct scopes after = accounts_over(txn, directory, &arena);
    uint64_t scope = account_scope(account), held_by_all = ACCOUNT_CLUSTER;
    if (!is_on_credit(&after, scope))
        return;
    for (size_t i = before->items_count; i-- > 0;)
        if (before->items[i].on_credit && !account_is_owners(before->items[i].number))
            held_by_all = before->items[i].number;
    if (!is_on_credit(before, scope))
        credits_note_conflict(txn, held_by_all, true);

    /* A default applies to every account of its scope. */
    bool all = account_is_owners(account) && (uint32_t)account == OWNER_DEFAULT;
    struct scan scan;
    scan_start(&scan, txn, TABLE_CREDITS, KEY(all ? scope : account), 0);
    for (uint64_t next; scan_next(&scan) && (next = key_number(&scan.key, 0)) <= account;) {
        credit_note_less_room(txn, next);
        scan_start(&scan, txn, TABLE_CREDITS, KEY(next + 1), 0);
    }
}

/* Whether the holes in the range that are not set aside add up to more than `room`. */
static bool has_more_holes(struct txn *txn, const struct attr *file, const struct op_fallocate *op,
                           uint64_t room)
{
    if (op->length - MIN(attr_used_bytes(file), op->length) > room)
        return true;
    uint64_t holes = op->length, end = op->offset + op->length;
    struct extent_walk walk;
    extents_with_preallocated(&walk, txn, file->ino, op->offset);
    while (holes > room && extents_next(&walk) && walk.extent.offset < end)
        holes -= extents_clip(&walk.extent, op->offset, end).length;
    return holes > room;
}

int credit_check_range(struct apply *apply, const struct inode_row *file,
                       const struct op_fallocate *op)
{
    struct txn *txn = apply->txn;
    struct credit_grant under = {0};
    credits_list_accounts(txn, file, apply->arena, &under);
    for (size_t i = 1; i < under.accounts_count; i++) {
        uint64_t room = room_of(txn, under.accounts[i].account);
        if (has_more_holes(txn, &file->attr, op, room))
            return error_set(apply->error, -EDQUOT, "a quota leaves room for %" PRIu64 " bytes",
                             room);
    }
    uint64_t room = op->room->free_bytes;
    if (has_more_holes(txn, &file->attr, op, room))
        return error_set(apply->error, -ENOSPC, "the cluster has room for %" PRIu64 " bytes", room);
    return 0;
}
