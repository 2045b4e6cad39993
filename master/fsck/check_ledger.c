/* The part of the check that is about what quotas count: see realms.h and ledger.h. */
#include <inttypes.h>
#include <sys/stat.h>

#include "common/wire/attr_rules.h"
#include "common/wire/inode_numbers.h"
#include "master/fsck/check_private.h"
#include "master/store/inodes.h"
#include "master/usage/accounts.h"
#include "master/usage/ledger.h"
#include "master/usage/spread.h"

struct sum {
    uint64_t number;
    struct usage_row usage;
};

static GHashTable *sums_new(void)
{
    return g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
}

static struct usage_row *sum_of(GHashTable *sums, uint64_t number)
{
    struct sum *sum = g_hash_table_lookup(sums, &number);
    if (!sum)
        g_hash_table_add(sums, sum = g_memdup2(&(struct sum){.number = number}, sizeof *sum));
    return &sum->usage;
}

static void check_realm(struct check *check, const struct inode_row *directory)
{
    struct txn *txn = check->txn;
    uint64_t ino = directory->attr.ino;
    struct realm_row row;
    check->reached[TABLE_REALMS] += store_get(txn, TABLE_REALMS, KEY(ino), &check->scratch, &row);
    if (row.ticket != 0 && store_get(txn, TABLE_RECOUNTS, RECOUNT_KEY(row.ticket, ino), NULL, NULL))
        check->reached[TABLE_RECOUNTS]++;
    else if (row.ticket != 0 || row.cursor != 0 ||
             !realm_equals((struct realm){row.scopes, row.scopes_count},
                           realms_wanted(txn, directory, &check->scratch)))
        check_fault(check, ino, "is counted under other quotas than those above it");
}

/* By scope: the inode's names there, and the bytes that those have been charged. */
static GHashTable *count_names(struct check *check, const struct inode_row *inode)
{
    GHashTable *found = sums_new();
    struct parent_walk walk;
    for (entries_start_parents(&walk, check->txn, inode, 0); entries_next_parent(&walk);) {
        const struct realm_parts parts = realms_of_names(check->txn, inode, &walk, &check->scratch);
        uint64_t charged = spread_charged(check->txn, &inode->attr, walk.directory);
        for (size_t part = 0; part < G_N_ELEMENTS(parts.of); part++)
            for (size_t i = 0; parts.of[part].names > 0 && i < parts.of[part].realm.count; i++) {
                struct usage_row *sum = sum_of(found, parts.of[part].realm.scopes[i]);
                sum->files += parts.of[part].names;
                sum->bytes += parts.of[part].names * charged;
            }
    }
    return found;
}

static void add_inode(struct check *check, const struct inode_row *inode, GHashTable *ledger)
{
    const struct attr *attr = &inode->attr;
    g_autoptr(GHashTable) found = count_names(check, inode);
    const struct name_counts counts = ledger_counts(check->txn, inode, &check->scratch);
    bool directory = S_ISDIR(attr->mode);
    check->reached[TABLE_NAME_COUNTS] += !directory && attr->nlink > 1 && counts.scopes_count > 0;
    check_expect(check, attr->ino, "quotas above it", counts.scopes_count,
                 g_hash_table_size(found));
    for (size_t i = 0; i < counts.scopes_count; i++) {
        uint64_t scope = counts.scopes[i].scope;
        const struct usage_row *names = sum_of(found, scope);
        check_expect(check, attr->ino, "names under a quota", counts.scopes[i].names, names->files);
        struct usage_row *sum = sum_of(ledger, account_for(scope, attr->uid, attr->gid));
        bool owners = account_is_owners(scope);
        sum->directories += directory && owners;
        sum->bytes += directory ? 0 : attr_used_bytes(attr) - (owners ? 0 : names->bytes);
        sum->files += directory ? 0 : 1 - (owners ? 0 : names->files);
    }
}

static void compare(struct check *check, GHashTable *ledger)
{
    struct scan scan;
    for (scan_start(&scan, check->txn, TABLE_LEDGER, NULL, 0); scan_next(&scan);)
        sum_of(ledger, key_number(&scan.key, 0));
    GHashTableIter iterator;
    void *key;
    for (g_hash_table_iter_init(&iterator, ledger);
         g_hash_table_iter_next(&iterator, &key, NULL);) {
        const struct sum *sum = key;
        struct usage_row row;
        store_get(check->txn, TABLE_LEDGER, KEY(sum->number), NULL, &row);
        if (row.bytes != sum->usage.bytes || row.files != sum->usage.files ||
            row.directories != sum->usage.directories)
            check_fault(
                check, 0,
                "the ledger has %" PRId64 " bytes in %" PRId64 " files for %s, but the files "
                "make %" PRId64 " in %" PRId64,
                (int64_t)row.bytes, (int64_t)(row.files + row.directories),
                accounts_name(check->txn, sum->number, &check->scratch), (int64_t)sum->usage.bytes,
                (int64_t)(sum->usage.files + sum->usage.directories));
    }
}

/* Those of a removed directory stay until a recount has dropped them. */
static void check_limits(struct check *check)
{
    g_autoptr(GHashTable) dropped = sums_new();
    struct scan scan;
    for (scan_start(&scan, check->txn, TABLE_RECOUNTS, NULL, 0); scan_next(&scan);)
        if (account_is_owners(key_number(&scan.key, 1)))
            sum_of(dropped, key_number(&scan.key, 1));
    check->reached[TABLE_RECOUNTS] += g_hash_table_size(dropped);
    for (scan_start(&scan, check->txn, TABLE_LIMITS, NULL, 0); scan_next(&scan);) {
        uint64_t scope = account_scope(key_number(&scan.key, 0));
        struct limits_row row;
        struct quota_row quota;
        scan_row(&scan, NULL, &row);
        store_get(check->txn, TABLE_QUOTAS, KEY(row.directory), NULL, &quota);
        check->reached[TABLE_LIMITS] +=
            quota.users == scope || quota.groups == scope || g_hash_table_contains(dropped, &scope);
    }
}

void check_ledger(struct check *check)
{
    struct txn *txn = check->txn;
    g_autoptr(GHashTable) ledger = sums_new();
    struct inode_row inode;
    struct scan scan;
    bool any = store_count(txn, TABLE_QUOTAS) > 0 || store_count(txn, TABLE_REALMS) > 0;
    scan_start(&scan, txn, TABLE_INODES, NULL, 0);
    for (; any && inodes_next(&scan, &check->scratch, &inode); check_next_row(check)) {
        if (!ino_is_live(inode.attr.ino) || inode.attr.nlink == 0)
            continue;
        if (S_ISDIR(inode.attr.mode))
            check_realm(check, &inode);
        if (inode.link_hint != 0)
            add_inode(check, &inode, ledger);
    }
    compare(check, ledger);
    check_limits(check);
}
