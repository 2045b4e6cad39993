/* The ranges of files in layers. A hole there is an extent of chunk 0, at its own offset. */
#include "master/store/history_private.h"

static uint64_t number_of(struct layer layer)
{
    return layer.epoch != 0 ? history_layer_number(layer.ino, layer.epoch) : layer.ino;
}

static uint64_t size_in(struct txn *txn, struct layer layer)
{
    SCOPED_ARENA(arena);
    struct inode_row row;
    store_get(txn, TABLE_OLD_INODES, KEY(layer.ino, layer.epoch), &arena, &row);
    return row.attr.size;
}

/* What the rows under `number` say of the start of [from, to). If nothing, returns false, with a
 * hole for as long as they are silent. */
static bool piece_at(struct txn *txn, uint64_t number, uint64_t from, uint64_t to,
                     struct extent *piece)
{
    struct extent_walk walk;
    extents_of_layer(&walk, txn, number, from);
    bool follows = extents_next(&walk);
    if (follows && walk.extent.offset <= from) {
        *piece = extents_clip(&walk.extent, from, to);
        return true;
    }
    *piece = (struct extent){from, (follows ? MIN(walk.extent.offset, to) : to) - from, 0, from};
    return false;
}

/* Gives the layer the parts of `extent` that it has no word on. */
static void fill(struct txn *txn, struct layer layer, const struct extent *extent)
{
    uint64_t end = extent->offset + extent->length;
    struct extent known;
    for (uint64_t at = extent->offset; at < end; at += known.length) {
        if (piece_at(txn, number_of(layer), at, end, &known))
            continue;
        struct extent part = extents_clip(extent, at, at + known.length);
        extents_put(txn, &(struct attr){.ino = number_of(layer)}, &part);
    }
}

void old_extents_keep(struct txn *txn, uint64_t ino, uint64_t from, uint64_t to)
{
    struct layer layer = history_prepare(txn, ino);
    if (layer.epoch == 0)
        return;
    uint64_t size = size_in(txn, layer);
    struct extent piece;
    for (uint64_t at = from; at < MIN(to, size); at += piece.length) {
        piece_at(txn, ino, at, MIN(to, size), &piece);
        fill(txn, layer, &piece);
    }
}

bool old_extents_next(struct extent_walk *walk)
{
    SCOPED_ARENA(arena);
    struct txn *txn = walk->scan.txn;
    struct inode_row row;
    if (!history_inode(txn, walk->ino, &arena, &row))
        return false;
    uint64_t epoch = history_epoch(txn, walk->ino);
    struct extent *piece = &walk->extent;
    while (walk->from < row.attr.size) {
        struct layer layer = history_layer_from(txn, ino_origin(walk->ino), epoch);
        uint64_t to = row.attr.size;
        while (!piece_at(txn, number_of(layer), walk->from, to, piece) && layer.epoch != 0) {
            to = walk->from + piece->length;
            layer = history_layer_from(txn, layer.ino, layer.epoch + 1);
        }
        walk->from += piece->length;
        if (piece->chunk != 0)
            return true;
    }
    return false;
}

size_t old_extents_hand_down(struct txn *txn, struct layer layer, struct layer heir, size_t budget)
{
    uint64_t size = heir.epoch != 0 ? size_in(txn, heir) : 0;
    struct extent_walk walk;
    extents_of_layer(&walk, txn, number_of(layer), 0);
    for (; budget > 0 && extents_next(&walk); budget--) {
        if (walk.extent.offset < size) {
            struct extent part = extents_clip(&walk.extent, 0, size);
            fill(txn, heir, &part);
        }
        extents_drop(txn, &(struct attr){.ino = number_of(layer)}, 1);
    }
    return budget;
}
