#include "master/usage/realms.h"

#include <string.h>
#include <sys/stat.h>

#include "common/wire/accounts.h"
#include "master/store/inodes.h"
#include "master/usage/ledger.h"

enum {
    NAMES_A_DIRECTORY = 4 /* that take as long as its own rows */
};

bool realm_has(struct realm realm, uint64_t scope)
{
    for (size_t i = 0; i < realm.count; i++)
        if (realm.scopes[i] == scope)
            return true;
    return false;
}

bool realm_equals(struct realm left, struct realm right)
{
    return left.count == right.count &&
           (left.count == 0 ||
            memcmp(left.scopes, right.scopes, left.count * sizeof(uint64_t)) == 0);
}

static struct realm_row get_row(struct txn *txn, uint64_t directory, struct arena *arena)
{
    struct realm_row row = {0};
    if (store_count(txn, TABLE_REALMS) > 0)
        store_get(txn, TABLE_REALMS, KEY(directory), arena, &row);
    return row;
}

static void put_row(struct txn *txn, uint64_t directory, const struct realm_row *row)
{
    if (row->scopes_count > 0 || row->ticket != 0)
        store_put(txn, TABLE_REALMS, KEY(directory), row);
    else
        store_delete(txn, TABLE_REALMS, KEY(directory));
}

static struct realm old_of(const struct realm_row *row)
{
    return (struct realm){row->scopes, row->scopes_count};
}

static struct realm new_of(const struct realm_row *row)
{
    return row->cursor != 0 ? (struct realm){row->next, row->next_count} : old_of(row);
}

static struct realm_row settled_in(struct realm realm, uint64_t ticket)
{
    return (struct realm_row){(uint64_t *)realm.scopes, realm.count, .ticket = ticket};
}

struct realm realms_of_name(struct txn *txn, uint64_t directory, uint32_t hint, struct arena *arena)
{
    const struct realm_row row = get_row(txn, directory, arena);
    return hint < row.cursor ? new_of(&row) : old_of(&row);
}

struct realm_parts realms_of_names(struct txn *txn, const struct inode_row *file,
                                   const struct parent_walk *walk, struct arena *arena)
{
    const struct realm_row row = get_row(txn, walk->directory, arena);
    uint64_t passed =
        row.cursor != 0 ? entries_count_before(txn, file, walk->directory, row.cursor) : 0;
    return (struct realm_parts){{{new_of(&row), passed}, {old_of(&row), walk->names - passed}}};
}

static struct realm with_own(struct txn *txn, struct realm inherited, uint64_t directory,
                             struct arena *arena)
{
    struct quota_row quota;
    if (!store_get(txn, TABLE_QUOTAS, KEY(directory), NULL, &quota))
        return inherited;
    const uint64_t own[] = {quota.once ? directory : 0, quota.users, quota.groups};
    uint64_t *all = NULL;
    size_t all_count = 0;
    for (size_t i = 0; i < inherited.count; i++)
        *ARENA_PUSH(arena, all) = inherited.scopes[i];
    for (size_t i = 0; i < G_N_ELEMENTS(own); i++)
        if (own[i] != 0)
            *ARENA_PUSH(arena, all) = own[i];
    return (struct realm){all, all_count};
}

struct realm realms_wanted(struct txn *txn, const struct inode_row *directory, struct arena *arena)
{
    const struct realm inherited =
        directory->attr.ino == ROOT_INO
            ? (struct realm){0}
            : realms_of_name(txn, directory->link_parent, directory->link_hint, arena);
    return with_own(txn, inherited, directory->attr.ino, arena);
}

uint64_t realms_ticket(struct txn *txn)
{
    return store_header(txn)->position + 1;
}

static void set_ticket(struct txn *txn, uint64_t directory, struct realm_row *row, uint64_t ticket)
{
    if (row->ticket != 0)
        store_delete(txn, TABLE_RECOUNTS, RECOUNT_KEY(row->ticket, directory));
    if (ticket != 0)
        store_put(txn, TABLE_RECOUNTS, RECOUNT_KEY(ticket, directory), NULL);
    row->ticket = ticket;
}

static void aim_at(struct txn *txn, const struct attr *directory, struct realm wanted,
                   uint64_t ticket)
{
    SCOPED_ARENA(arena);
    struct realm_row row = get_row(txn, directory->ino, &arena);
    if (realm_equals(new_of(&row), wanted))
        return;
    if (directory->size == 0)
        row = settled_in(wanted, row.ticket);
    set_ticket(txn, directory->ino, &row, directory->size == 0 ? 0 : ticket);
    put_row(txn, directory->ino, &row);
}

void realms_follow(struct txn *txn, const struct inode_row *directory)
{
    SCOPED_ARENA(arena);
    if (store_count(txn, TABLE_QUOTAS) > 0 || store_count(txn, TABLE_REALMS) > 0)
        aim_at(txn, &directory->attr, realms_wanted(txn, directory, &arena), realms_ticket(txn));
}

void realms_forget(struct txn *txn, uint64_t directory, const struct quota_row *quota)
{
    SCOPED_ARENA(arena);
    struct realm_row row = get_row(txn, directory, &arena);
    set_ticket(txn, directory, &row, 0);
    store_delete(txn, TABLE_REALMS, KEY(directory));
    const uint64_t scopes[] = {quota->users, quota->groups};
    for (size_t i = 0; i < G_N_ELEMENTS(scopes); i++)
        if (scopes[i] != 0)
            store_put(txn, TABLE_RECOUNTS, RECOUNT_KEY(realms_ticket(txn), scopes[i]), NULL);
}

static void spend(size_t *budget, size_t names)
{
    *budget -= MIN(names, *budget);
}

/* The cursor can only stand between two hints. True after the last name. */
static bool pass_names(struct txn *txn, uint64_t directory, struct realm_row *row, size_t *budget)
{
    struct scan scan;
    struct entry entry;
    uint64_t cookie;
    for (entries_start_at_hint(&scan, txn, directory, row->cursor);
         entries_next(&scan, &entry, &cookie);) {
        SCOPED_ARENA(arena);
        struct inode_row inode;
        if (*budget == 0 && entries_hint_of(cookie) >= row->cursor)
            return false;
        row->cursor = entries_hint_of(cookie) + 1;
        spend(budget, S_ISDIR(entry.type) || row->next_count > NAMES_A_DIRECTORY ? 2 : 1);
        if (!inodes_peek(txn, entry.ino, &arena, &inode))
            continue;
        ledger_move_name(txn, &inode, directory, old_of(row), new_of(row));
        if (S_ISDIR(entry.type))
            aim_at(txn, &inode.attr, with_own(txn, new_of(row), entry.ino, &arena), row->ticket);
    }
    return true;
}

static void recount_directory(struct txn *txn, uint64_t directory, size_t *budget)
{
    SCOPED_ARENA(arena);
    struct inode_row inode = {0};
    struct realm_row row = get_row(txn, directory, &arena);
    if (row.ticket == 0 || !inodes_peek(txn, directory, &arena, &inode))
        store_damaged(txn, "nothing is recorded of the recount of directory", directory);
    const struct realm wanted = realms_wanted(txn, &inode, &arena);
    if (row.cursor == 0 && !realm_equals(old_of(&row), wanted)) {
        row.next = (uint64_t *)wanted.scopes;
        row.next_count = wanted.count;
        row.cursor = 1;
    }
    if (row.cursor != 0 && pass_names(txn, directory, &row, budget))
        row = settled_in(new_of(&row), row.ticket);
    if (row.cursor == 0 && realm_equals(old_of(&row), wanted))
        set_ticket(txn, directory, &row, 0);
    put_row(txn, directory, &row);
    spend(budget, NAMES_A_DIRECTORY);
}

/* True once all have gone. */
static bool drop_limits(struct txn *txn, uint64_t scope, size_t *budget)
{
    struct scan scan;
    scan_start(&scan, txn, TABLE_LIMITS, KEY(scope), 0);
    for (; scan_next(&scan) && account_scope(key_number(&scan.key, 0)) == scope; --*budget) {
        if (*budget == 0)
            return false;
        store_delete(txn, TABLE_LIMITS, &scan.key);
    }
    return true;
}

bool realms_recount(struct txn *txn, size_t names, bool own)
{
    for (;;) {
        struct scan scan;
        scan_start(&scan, txn, TABLE_RECOUNTS, RECOUNT_KEY(realms_ticket(txn), 0), own ? 1 : 0);
        if (!scan_next(&scan))
            return true;
        if (names == 0)
            return false;
        uint64_t next = key_number(&scan.key, 1);
        if (!account_is_owners(next))
            recount_directory(txn, next, &names);
        else if (drop_limits(txn, next, &names))
            store_delete(txn, TABLE_RECOUNTS, &scan.key);
    }
}

bool realms_are_recounting(struct txn *txn, uint64_t ticket)
{
    struct scan scan;
    scan_start(&scan, txn, TABLE_RECOUNTS, RECOUNT_KEY(ticket, 0), 0);
    return scan_next(&scan);
}
