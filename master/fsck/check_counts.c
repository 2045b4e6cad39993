/* The part of the check that is about counts which only very deep trees and files with many names
 * have: see anchors.h, spread.h and usage.c. */
#include <inttypes.h>

#include "master/fsck/check_private.h"
#include "master/store/anchors.h"
#include "master/store/credits.h"
#include "master/store/entries.h"
#include "master/store/inodes.h"
#include "master/store/spread.h"
#include "master/store/usage.h"

struct sum {
    uint64_t ino, value;
};

static GHashTable *sums_new(void)
{
    return g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
}

static uint64_t *sum_of(GHashTable *sums, uint64_t ino)
{
    struct sum *sum = g_hash_table_lookup(sums, &ino);
    if (!sum)
        g_hash_table_add(sums, sum = g_memdup2(&(struct sum){ino, 0}, sizeof *sum));
    return &sum->value;
}

static void count_user(GHashTable *users, const uint64_t *lineage, size_t count)
{
    if (anchors_of(lineage, count) != 0)
        ++*sum_of(users, lineage[0]);
}

void check_anchors(struct check *check)
{
    g_autoptr(GHashTable) users = sums_new();
    struct txn *txn = check->txn;
    struct scan scan;
    struct trash_row item;
    struct orphan_row orphan;
    struct anchor_row anchor;
    for (scan_start(&scan, txn, TABLE_TRASH, NULL, 0); scan_next(&scan); check_next_row(check)) {
        scan_row(&scan, &check->scratch, &item);
        count_user(users, item.lineage, item.lineage_count);
    }
    for (scan_start(&scan, txn, TABLE_ORPHANS, NULL, 0); scan_next(&scan); check_next_row(check)) {
        scan_row(&scan, &check->scratch, &orphan);
        count_user(users, orphan.lineage, orphan.lineage_count);
    }
    for (scan_start(&scan, txn, TABLE_ANCHORS, NULL, 0); scan_next(&scan); check_next_row(check)) {
        scan_row(&scan, &check->scratch, &anchor);
        count_user(users, anchor.last.lineage, anchor.last.lineage_count);
    }
    for (scan_start(&scan, txn, TABLE_ANCHORS, NULL, 0); scan_next(&scan); check_next_row(check)) {
        uint64_t ino = key_number(&scan.key, 0);
        scan_row(&scan, &check->scratch, &anchor);
        check_expect(check, ino, "removed names that start from it", anchor.users,
                     *sum_of(users, ino));
        g_hash_table_remove(users, &ino);
    }
    if (g_hash_table_size(users) > 0)
        check_fault(check, 0, "%u directories that removed names start from are not recorded",
                    g_hash_table_size(users));
}

static void check_name_counts(struct check *check, uint64_t ino, const struct name_counts *counts,
                              GHashTable *unbooked)
{
    g_autoptr(GHashTable) names = sums_new();
    struct txn *txn = check->txn;
    struct inode_row file = {0};
    struct parent_walk walk;
    if (!inodes_peek(txn, ino, &check->scratch, &file) || file.link_hint == 0) {
        check_fault(check, ino, "has no name, but its names are counted");
        return;
    }
    for (entries_start_parents(&walk, txn, &file, 0); entries_next_parent(&walk);) {
        uint64_t at = walk.directory;
        uint64_t bytes = file.attr.allocated - spread_charged(txn, &file.attr, at);
        for (uint64_t account; (account = credits_next_account(txn, &at)) != 0;) {
            *sum_of(names, account) += walk.names;
            *sum_of(unbooked, account) += walk.names * bytes;
        }
    }
    check_expect(check, ino, "quotas above it", counts->quotas_count, g_hash_table_size(names));
    for (size_t i = 0; i < counts->quotas_count; i++)
        check_expect(check, ino, "names under a quota", counts->quotas[i].names,
                     *sum_of(names, counts->quotas[i].directory));
}

static void check_carried(struct check *check)
{
    g_autoptr(GHashTable) bytes = sums_new();
    g_autoptr(GHashTable) files = sums_new();
    g_autoptr(GHashTable) directories = sums_new();
    struct txn *txn = check->txn;
    struct quota_row quota;
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_CARRIES, NULL, 0); scan_next(&scan);) {
        struct usage_row carried;
        scan_row(&scan, NULL, &carried);
        for (uint64_t at = key_number(&scan.key, 0), top;
             (top = usage_next_quota(txn, &at, &quota)) != 0;) {
            *sum_of(bytes, top) += carried.bytes;
            *sum_of(files, top) += carried.files;
            *sum_of(directories, top) += carried.directories;
        }
    }
    for (scan_start(&scan, txn, TABLE_QUOTAS, NULL, 0); scan_next(&scan);) {
        uint64_t ino = key_number(&scan.key, 0);
        scan_row(&scan, NULL, &quota);
        check_expect(check, ino, "bytes on their way up", quota.carried.bytes, *sum_of(bytes, ino));
        check_expect(check, ino, "files on their way up", quota.carried.files, *sum_of(files, ino));
        check_expect(check, ino, "directories on their way up", quota.carried.directories,
                     *sum_of(directories, ino));
    }
}

void check_unbooked(struct check *check)
{
    check_carried(check);
    g_autoptr(GHashTable) unbooked = sums_new();
    struct scan scan;
    scan_start(&scan, check->txn, TABLE_NAME_COUNTS, NULL, 0);
    for (; scan_next(&scan); check_next_row(check)) {
        struct name_counts counts;
        scan_row(&scan, &check->scratch, &counts);
        check_name_counts(check, key_number(&scan.key, 0), &counts, unbooked);
    }
    for (scan_start(&scan, check->txn, TABLE_QUOTAS, NULL, 0); scan_next(&scan);) {
        uint64_t ino = key_number(&scan.key, 0);
        struct quota_row quota;
        scan_row(&scan, NULL, &quota);
        check_expect(check, ino, "bytes yet to be charged", quota.unbooked, *sum_of(unbooked, ino));
    }
}
