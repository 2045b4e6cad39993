/* The part of the check that is about snapshots, the trash, usage and tags. */
#include <inttypes.h>
#include <sys/stat.h>

#include "master/fsck/check_private.h"
#include "master/store/entries.h"
#include "master/store/history_private.h"
#include "master/store/inodes.h"
#include "master/store/xattr_rows.h"
#include "master/usage/usage.h"

static bool reach(struct check *check, enum table table, const struct key *key, void *row)
{
    bool found = store_get(check->txn, table, key, &check->scratch, row);
    check->reached[table] += found;
    return found;
}

void check_usage(struct check *check, const struct attr *directory, const struct usage_row *found)
{
    uint64_t ino = directory->ino;
    struct usage_row recorded;
    const struct usage_row pending = usage_pending(check->txn, ino);
    reach(check, TABLE_USAGE, KEY(ino), &recorded);
    usage_add(&recorded, &pending);
    check_expect(check, ino, "bytes below it", recorded.bytes, found->bytes);
    check_expect(check, ino, "files below it", recorded.files, found->files);
    check_expect(check, ino, "directories below it", recorded.directories, found->directories);
    reach(check, TABLE_CARRIES, KEY(ino), NULL);
    reach(check, TABLE_QUOTAS, KEY(ino), NULL);
    struct scan scan;
    for (scan_start(&scan, check->txn, TABLE_SCHEDULES, KEY(ino), 1); scan_next(&scan);)
        check->reached[TABLE_SCHEDULES]++;
    if (directory->has_snapshots !=
        store_get(check->txn, TABLE_INODES, KEY(ino_of_shelf(ino)), NULL, NULL))
        check_fault(check, ino, "is wrong about having snapshots");
}

static bool is_being_built(struct check *check, uint64_t ino)
{
    struct scan scan;
    for (scan_start(&scan, check->txn, TABLE_RESTORES, NULL, 0); scan_next(&scan);) {
        struct restore_row row;
        scan_row(&scan, &check->scratch, &row);
        if (row.draft == ino)
            return true;
    }
    for (scan_start(&scan, check->txn, TABLE_SESSIONS, NULL, 0); scan_next(&scan);) {
        struct session_row row;
        scan_row(&scan, &check->scratch, &row);
        if (!row.ended &&
            store_get(check->txn, TABLE_DRAFTS, KEY(key_number(&scan.key, 0), ino), NULL, NULL)) {
            check->reached[TABLE_DRAFTS]++;
            return true;
        }
    }
    return false;
}

void check_keeper(struct check *check, const struct inode_row *inode)
{
    uint64_t ino = inode->attr.ino;
    struct trash_row item;
    store_get(check->txn, TABLE_TRASH, KEY(inode->trash), &check->scratch, &item);
    if (inode->attr.nlink != 0 || (inode->draft ? !is_being_built(check, ino) : item.ino != ino))
        check_fault(check, ino, "is not kept by the trash, a restore or a session, as it says");
}

void check_tags(struct check *check, const struct attr *inode)
{
    struct scan scan;
    scan_start(&scan, check->txn, TABLE_XATTRS, KEY(inode->ino), 1);
    while (inode->xattr_count > 0 && scan_next(&scan)) {
        const char *name = key_name(&scan.key, 1);
        if (g_str_has_prefix(name, TAG_PREFIX) &&
            !reach(check, TABLE_TAGS,
                   key_add_name(KEY(xattr_rows_tag(check->txn, name), inode->ino), name), NULL))
            check_fault(check, inode->ino, "has a tag that is not in the index");
    }
}

/* A shelf and its entries are not counted as the users' own are. */
void check_shelf(struct check *check, const struct inode_row *shelf)
{
    uint64_t ino = shelf->attr.ino;
    uint64_t count = 0;
    struct scan scan;
    struct entry entry;
    uint64_t cookie;
    for (entries_start(&scan, check->txn, ino, 0); entries_next(&scan, &entry, &cookie); count++) {
        struct snapshot_row row;
        struct inode_row top;
        reach(check, TABLE_SNAPSHOTS, KEY(ino_slot(entry.ino)), &row);
        if (row.deleted || row.directory != ino_origin(ino) ||
            g_strcmp0(row.name, entry.name) != 0 ||
            !reach(check, TABLE_DIRECTORY_SNAPSHOTS, KEY(row.directory, row.epoch), NULL) ||
            !inodes_peek(check->txn, entry.ino, &check->scratch, &top))
            check_fault(check, ino, "lists a snapshot that is not whole");
    }
    check_expect(check, ino, "snapshots", shelf->attr.size, count);
    reach(check, TABLE_RESTORES, KEY(ino_origin(ino)), NULL);
    check->reached[TABLE_ENTRIES] += count;
    check->report->entries -= count;
    check->report->inodes--;
}

static uint64_t count_in_layer(struct check *check, enum table table, struct layer layer)
{
    uint64_t count = 0;
    struct scan scan;
    for (scan_start(&scan, check->txn, table, KEY(layer.ino, layer.epoch), 2); scan_next(&scan);)
        count++;
    return count;
}

/* What the layer's own snapshot sees must add up to what the inode then said of itself. */
static void check_old_inode(struct check *check, uint64_t ino)
{
    struct txn *txn = check->txn;
    struct inode_row inode;
    if (!inodes_peek(txn, ino, &check->scratch, &inode)) {
        check_fault(check, ino_origin(ino), "is missing from a snapshot");
        return;
    }
    uint64_t found = 0;
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_XATTRS, KEY(ino), 1); scan_next(&scan);)
        found++;
    check_expect(check, ino, "xattrs", inode.attr.xattr_count, found);

    found = 0;
    struct extent_walk walk;
    for (extents_of_file(&walk, txn, ino, 0); S_ISREG(inode.attr.mode) && extents_next(&walk);)
        found += walk.extent.length;
    check_expect(check, ino, "allocated bytes", inode.attr.allocated, found);
    if (!S_ISDIR(inode.attr.mode))
        return;

    found = 0;
    struct entry entry;
    uint64_t cookie;
    for (entries_start(&scan, txn, ino, 0); entries_next(&scan, &entry, &cookie); found++) {
        SCOPED_ARENA(arena);
        struct inode_row child;
        if (!inodes_peek(txn, entry.ino, &arena, &child))
            check_fault(check, ino, "has an entry for the missing inode %" PRIu64, entry.ino);
    }
    check_expect(check, ino, "entries", inode.attr.size, found);
}

static void check_layer(struct check *check, struct layer layer)
{
    static const enum table tables[] = {TABLE_OLD_ENTRIES, TABLE_OLD_LINKS, TABLE_OLD_XATTRS};
    struct txn *txn = check->txn;
    check->reached[TABLE_OLD_INODES]++;
    for (size_t i = 0; i < G_N_ELEMENTS(tables); i++)
        check->reached[tables[i]] += count_in_layer(check, tables[i], layer);

    uint64_t number = history_layer_number(layer.ino, layer.epoch);
    struct extent_walk walk;
    for (extents_of_layer(&walk, txn, number, 0); extents_next(&walk);) {
        const struct extent *extent = &walk.extent;
        check->reached[TABLE_EXTENTS]++;
        if (extent->chunk != 0 &&
            !store_get(txn, TABLE_CHUNK_EXTENTS, KEY(extent->chunk, number, extent->offset), NULL,
                       NULL))
            check_fault(check, number, "has an extent that is not in the chunk index");
    }

    struct snapshot_row snapshot;
    uint64_t ino = ino_in_snapshot(layer.ino, layer.epoch);
    bool exists = history_snapshot(txn, ino, &check->scratch, &snapshot);
    if (snapshot.epoch != layer.epoch ||
        !reach(check, TABLE_LAYERS, KEY(layer.epoch, layer.ino), NULL))
        check_fault(check, layer.ino, "has a layer that no snapshot will purge");
    else if (exists && history_holds(txn, ino))
        check_old_inode(check, ino);
}

void check_history(struct check *check)
{
    struct txn *txn = check->txn;
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_OLD_INODES, NULL, 0); scan_next(&scan); check_next_row(check))
        check_layer(check, (struct layer){key_number(&scan.key, 0), key_number(&scan.key, 1)});
    for (scan_start(&scan, txn, TABLE_DEAD_SNAPSHOTS, NULL, 0); scan_next(&scan);) {
        struct snapshot_row row;
        uint64_t epoch = key_number(&scan.key, 0);
        if (!reach(check, TABLE_SNAPSHOTS, KEY(epoch % INO_SLOTS), &row) || !row.deleted)
            check_fault(check, 0, "snapshot %" PRIu64 " is being purged, but is not deleted",
                        epoch);
    }
    uint64_t snapshots = store_count(txn, TABLE_DIRECTORY_SNAPSHOTS);
    if (store_header(txn)->snapshots != snapshots)
        check_fault(check, 0, "the store counts %" PRIu64 " snapshots, but has %" PRIu64,
                    store_header(txn)->snapshots, snapshots);
}
