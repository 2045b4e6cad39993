#include "master/usage/held.h"

#include "master/store/anchors.h"
#include "master/store/history_private.h"
#include "master/store/inodes.h"

enum {
    REMOVED_LEVELS_MAX = 4096
};

static bool exists(struct txn *txn, uint64_t directory, size_t *rows)
{
    SCOPED_ARENA(arena);
    struct inode_row row;
    *rows -= *rows > 0;
    return inodes_peek(txn, directory, &arena, &row) && row.attr.nlink != 0;
}

static struct held_part read_item(struct scan *scan, size_t *rows)
{
    SCOPED_ARENA(arena);
    struct txn *txn = scan->txn;
    uint64_t id = key_number(&scan->key, 0);
    struct trash_row item;
    struct inode_row inode;
    scan_row(scan, &arena, &item);
    if (!inodes_peek(txn, item.ino, &arena, &inode) || inode.trash != id ||
        inode.attr.allocated == 0)
        return (struct held_part){0};
    anchors_complete_item(txn, &item, &arena);
    size_t level = item.lineage_count;
    while (level > 0 && !exists(txn, item.lineage[level - 1], rows))
        level--;
    /* A removed file that a snapshot has keeps its extents until it leaves the trash. */
    bool in_snapshot = history_layer_from(txn, item.ino, 0).epoch != 0;
    return (struct held_part){level > 0 ? item.lineage[level - 1] : ROOT_INO, inode.attr.uid,
                              inode.attr.gid, inode.attr.allocated, in_snapshot ? 0 : id};
}

/* Without its bytes. */
static struct held_part locate_layer(struct txn *txn, uint64_t number, size_t *rows)
{
    SCOPED_ARENA(arena);
    struct snapshot_row snapshot;
    struct inode_row at;
    store_get(txn, TABLE_SNAPSHOTS, KEY(ino_slot(number)), &arena, &snapshot);
    store_get(txn, TABLE_OLD_INODES, KEY(ino_origin(number), snapshot.epoch), &arena, &at);
    struct held_part part = {ROOT_INO, at.attr.uid, .gid = at.attr.gid};
    for (size_t level = 0; level < REMOVED_LEVELS_MAX; level++) {
        if (exists(txn, at.link_parent, rows)) {
            part.directory = at.link_parent;
            return part;
        }
        if (!history_row_at(txn, at.link_parent, snapshot.epoch, &arena, &at))
            break;
    }
    part.directory = exists(txn, snapshot.directory, rows) ? snapshot.directory : ROOT_INO;
    return part;
}

/* Reads one extent at least, so that the mark always moves. */
static struct held_part read_layer(struct txn *txn, struct held_mark *mark, size_t *rows)
{
    struct held_part part = locate_layer(txn, mark->layer, rows);
    struct extent_walk walk;
    for (extents_of_layer(&walk, txn, mark->layer, mark->offset); extents_next(&walk);) {
        part.bytes += walk.extent.chunk != 0 ? walk.extent.length : 0;
        mark->offset = walk.extent.offset + walk.extent.length;
        if ((*rows -= *rows > 0) == 0)
            return part;
    }
    mark->layer++;
    mark->offset = 0;
    return part;
}

bool held_next(struct txn *txn, struct held_mark *mark, size_t *rows, struct held_part *part)
{
    *part = (struct held_part){0};
    while (part->bytes == 0 && *rows > 0 && !mark->done) {
        struct scan scan;
        bool in_trash = mark->layer < INO_INTERNAL;
        --*rows;
        scan_start(&scan, txn, in_trash ? TABLE_TRASH : TABLE_EXTENTS,
                   KEY(in_trash ? mark->item : mark->layer), 0);
        if (!scan_next(&scan)) {
            mark->done = !in_trash;
            mark->layer = INO_INTERNAL;
        } else if (in_trash) {
            mark->item = key_number(&scan.key, 0) + 1;
            *part = read_item(&scan, rows);
        } else {
            mark->offset = key_number(&scan.key, 0) == mark->layer ? mark->offset : 0;
            mark->layer = key_number(&scan.key, 0);
            *part = read_layer(txn, mark, rows);
        }
    }
    return part->bytes > 0;
}
