#include "master/usage/held.h"

#include "master/store/anchors.h"
#include "master/store/history_private.h"
#include "master/store/inodes.h"

enum {
    LEVELS_MAX = 4096
};

static bool exists(struct txn *txn, uint64_t directory, size_t *rows)
{
    SCOPED_ARENA(arena);
    struct inode_row row;
    *rows -= *rows > 0;
    return inodes_peek(txn, directory, &arena, &row) && row.attr.nlink != 0;
}

static bool is_below(struct txn *txn, uint64_t directory, uint64_t top, size_t *rows)
{
    SCOPED_ARENA(arena);
    struct inode_row at = {.link_parent = directory};
    for (; at.link_parent != top; *rows -= *rows > 0)
        if (at.link_parent == ROOT_INO || !inodes_peek(txn, at.link_parent, &arena, &at))
            return false;
    return true;
}

/* Without its bytes. It climbs the path that the file has in the snapshot, since a directory that
 * has left the snapshot's tree, or a quota in it, must not take the old bytes along. */
static struct held_part locate_layer(struct txn *txn, uint64_t number, size_t *rows)
{
    SCOPED_ARENA(arena);
    struct snapshot_row snapshot;
    struct inode_row at;
    store_get(txn, TABLE_SNAPSHOTS, KEY(ino_slot(number)), &arena, &snapshot);
    store_get(txn, TABLE_OLD_INODES, KEY(ino_origin(number), snapshot.epoch), &arena, &at);
    struct held_part part = {.uid = at.attr.uid, .gid = at.attr.gid};
    bool linked = at.attr.nlink > 1, at_top = false;
    for (size_t level = 0; level < LEVELS_MAX; level++) {
        uint64_t directory = at.link_parent;
        at_top = directory == snapshot.directory;
        bool binds = part.directory == 0 ||
                     ((at_top || store_get(txn, TABLE_QUOTAS, KEY(directory), NULL, NULL)) &&
                      !is_below(txn, part.directory, directory, rows));
        if (binds && exists(txn, directory, rows))
            part.directory = directory;
        if (at_top || directory == ROOT_INO ||
            !history_row_at(txn, directory, snapshot.epoch, &arena, &at))
            break;
        *rows -= *rows > 0;
    }
    /* The snapshot may have the file under another of its names. */
    if (part.directory == 0 || (linked && !at_top))
        part.directory = exists(txn, snapshot.directory, rows) ? snapshot.directory : ROOT_INO;
    return part;
}

/* Without its bytes. */
static struct held_part locate_item(struct txn *txn, const struct trash_row *item,
                                    const struct inode_row *inode, size_t *rows)
{
    SCOPED_ARENA(arena);
    struct trash_row whole = *item;
    anchors_complete_item(txn, &whole, &arena);
    size_t level = whole.lineage_count;
    while (level > 0 && !exists(txn, whole.lineage[level - 1], rows))
        level--;
    return (struct held_part){level > 0 ? whole.lineage[level - 1] : ROOT_INO, inode->attr.uid,
                              inode->attr.gid, .item = inode->trash};
}

/* Whether the snapshot of a file's newest layer, where it has this size, sees the live file at
 * `from`. The answer holds up to `*to`. */
static bool shows_through(struct txn *txn, uint64_t layer, uint64_t size, uint64_t from,
                          uint64_t *to)
{
    *to = UINT64_MAX;
    if (from >= size)
        return false;
    struct extent_walk walk;
    extents_of_layer(&walk, txn, layer, from);
    bool follows = extents_next(&walk), hidden = follows && walk.extent.offset <= from;
    *to = follows ? walk.extent.offset + (hidden ? walk.extent.length : 0) : size;
    return !hidden;
}

/* The file's bytes from the mark up to `to`, or as many as `rows` allow. It moves the mark, to the
 * next item once the file has no more. */
static uint64_t read_range(struct txn *txn, uint64_t ino, uint64_t to, struct held_mark *mark,
                           size_t *rows)
{
    uint64_t bytes = 0;
    struct extent_walk walk;
    for (extents_of_file(&walk, txn, ino, mark->offset); extents_next(&walk);) {
        if (walk.extent.offset >= to) {
            mark->offset = walk.extent.offset;
            return bytes;
        }
        const struct extent piece = extents_clip(&walk.extent, mark->offset, to);
        bytes += piece.chunk != 0 ? piece.length : 0;
        mark->offset = piece.offset + piece.length;
        if ((*rows -= *rows > 0) == 0 || mark->offset == to)
            return bytes;
    }
    mark->item++;
    mark->offset = 0;
    return bytes;
}

/* A removed file keeps its extents until it leaves the trash. Those that a snapshot has will then
 * pass to its newest layer, so they count there already, wherever the file was removed from. */
static struct held_part read_item(struct scan *scan, struct held_mark *mark, size_t *rows)
{
    SCOPED_ARENA(arena);
    struct txn *txn = scan->txn;
    struct trash_row item;
    struct inode_row inode;
    struct inode_row old = {0};
    scan_row(scan, &arena, &item);
    bool holds = inodes_peek(txn, item.ino, &arena, &inode) && inode.trash == mark->item &&
                 inode.attr.allocated != 0;
    uint64_t epoch = holds ? history_layer_before(txn, item.ino, UINT64_MAX).epoch : 0;
    uint64_t layer = history_layer_number(item.ino, epoch), bytes, to;
    bool shared = epoch != 0 && history_row_at(txn, item.ino, epoch, &arena, &old);
    if (shared && old.attr.data_version != inode.attr.data_version) {
        shared = shows_through(txn, layer, old.attr.size, mark->offset, &to);
        bytes = read_range(txn, item.ino, to, mark, rows);
    } else {
        bytes = holds ? inode.attr.allocated : 0;
        mark->item++;
        mark->offset = 0;
    }
    if (bytes == 0)
        return (struct held_part){0};
    struct held_part part =
        shared ? locate_layer(txn, layer, rows) : locate_item(txn, &item, &inode, rows);
    part.bytes = bytes;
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
            mark->offset = key_number(&scan.key, 0) == mark->item ? mark->offset : 0;
            mark->item = key_number(&scan.key, 0);
            *part = read_item(&scan, mark, rows);
        } else {
            mark->offset = key_number(&scan.key, 0) == mark->layer ? mark->offset : 0;
            mark->layer = key_number(&scan.key, 0);
            *part = read_layer(txn, mark, rows);
        }
    }
    return part->bytes > 0;
}
