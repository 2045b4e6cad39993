/* The part of the check that is about counts which only very deep trees have: see anchors.h and
 * usage.c. */
#include "master/fsck/check_private.h"
#include "master/store/anchors.h"
#include "master/usage/usage.h"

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

void check_carried(struct check *check)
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
