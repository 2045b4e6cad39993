/* Snapshots in the store.
 *
 * Taking a snapshot only raises the header's epoch. The first change to an inode after that gives
 * it a layer, named by the newest snapshot that reaches it:
 *
 *   TABLE_OLD_INODES    the inode's row as it was
 *   TABLE_OLD_ENTRIES, TABLE_OLD_LINKS, TABLE_OLD_XATTRS
 *                       each such row as it was before its first change, or that there was none
 *   TABLE_EXTENTS       under history_layer_number, each range as it was before its first change;
 *                       chunk 0 marks a hole. To chunks and compaction these are ordinary extents.
 *
 * 1. A stored inode row, live or in a layer, is the inode as every snapshot sees it whose epoch is
 *    above the row's and not above the layer's.
 * 2. An inode that no snapshot reaches gets no layer, so nothing is kept outside their trees.
 *    history_keeper has the exception.
 * 3. Changes go to the inode's newest layer. So a snapshot finds a row, or a byte, in the first
 *    layer from its own epoch on that has a word on it, and otherwise in the live table.
 * 4. A layer has no word on bytes past the size in its own row. An older snapshot with a longer
 *    file got that range when the file was cut.
 * 5. A deleted snapshot hands each layer down to the next older snapshot that reaches the inode,
 *    or drops it. The oldest goes first, a row at a time, so 3 holds after every step.
 * 6. A slot is reused only once its snapshot's layers have gone.
 *
 * All of it changes within operations, so a crash leaves it whole. */
#include "master/store/history_memos.h"
#include "master/store/history_private.h"

enum {
    STEPS_A_ROW = 2 /* of a search, that take as long as moving a row */
};

bool history_snapshot(struct txn *txn, uint64_t ino, struct arena *arena, struct snapshot_row *row)
{
    return store_get(txn, TABLE_SNAPSHOTS, KEY(ino_slot(ino)), arena, row) && !row->deleted;
}

uint64_t history_epoch(struct txn *txn, uint64_t ino)
{
    SCOPED_ARENA(arena);
    struct snapshot_row row;
    return history_snapshot(txn, ino, &arena, &row) ? row.epoch : 0;
}

uint64_t history_highest(struct txn *txn, enum table table, uint64_t first, uint64_t most)
{
    struct scan scan;
    scan_start_before(&scan, txn, table, KEY(first, most), 1);
    return scan_next(&scan) && key_number(&scan.key, 1) <= most ? key_number(&scan.key, 1) : 0;
}

struct layer history_layer_from(struct txn *txn, uint64_t ino, uint64_t epoch)
{
    struct scan scan;
    scan_start(&scan, txn, TABLE_OLD_INODES, KEY(ino, epoch), 1);
    return (struct layer){ino, scan_next(&scan) ? key_number(&scan.key, 1) : 0};
}

struct layer history_layer_before(struct txn *txn, uint64_t ino, uint64_t epoch)
{
    return (struct layer){ino, history_highest(txn, TABLE_OLD_INODES, ino, epoch - 1)};
}

bool history_row_at(struct txn *txn, uint64_t ino, uint64_t epoch, struct arena *arena,
                    struct inode_row *row)
{
    struct layer layer = history_layer_from(txn, ino, epoch);
    return layer.epoch != 0 ? store_get(txn, TABLE_OLD_INODES, KEY(ino, layer.epoch), arena, row)
                            : store_get(txn, TABLE_INODES, KEY(ino), arena, row);
}

bool history_inode(struct txn *txn, uint64_t ino, struct arena *arena, struct inode_row *row)
{
    uint64_t epoch = history_epoch(txn, ino);
    return epoch != 0 && history_row_at(txn, ino_origin(ino), epoch, arena, row) &&
           row->epoch < epoch;
}

void history_stamp(struct txn *txn, struct inode_row *row)
{
    if (!store_follows_format1(txn))
        row->unmoved += store_header(txn)->epoch - row->epoch;
    row->epoch = store_header(txn)->epoch;
}

void history_note_move(struct txn *txn, struct inode_row *inode)
{
    inode->epoch = store_header(txn)->epoch;
    inode->unmoved = 0;
}

/* `row` is in its stored form. */
static void history_add_layer(struct txn *txn, struct layer layer, const struct inode_row *row)
{
    store_put(txn, TABLE_OLD_INODES, KEY(layer.ino, layer.epoch), row);
    store_put(txn, TABLE_LAYERS, KEY(layer.epoch, layer.ino), NULL);
}

struct layer history_prepare(struct txn *txn, uint64_t ino)
{
    const struct store_header *header = store_header(txn);
    if (header->snapshots == 0 || !ino_is_live(ino))
        return (struct layer){0};
    SCOPED_ARENA(arena);
    struct inode_row row;
    if (store_get(txn, TABLE_INODES, KEY(ino), &arena, &row) && row.epoch < header->epoch) {
        uint64_t keeper = history_keeper(txn, ino, row.epoch, header->epoch, &(size_t){0});
        if (keeper != 0)
            history_add_layer(txn, (struct layer){ino, keeper}, &row);
        history_stamp(txn, &row);
        store_put(txn, TABLE_INODES, KEY(ino), &row);
    }
    return history_layer_before(txn, ino, UINT64_MAX);
}

bool history_begin(struct txn *txn, struct snapshot_row *row)
{
    struct store_header *header = store_header(txn);
    if (store_count(txn, TABLE_SNAPSHOTS) >= INO_SLOTS - 1)
        return false;
    do
        header->epoch++;
    while (header->epoch % INO_SLOTS == 0 ||
           store_get(txn, TABLE_SNAPSHOTS, KEY(header->epoch % INO_SLOTS), NULL, NULL));
    header->snapshots++;
    row->epoch = header->epoch;
    store_put(txn, TABLE_SNAPSHOTS, KEY(row->epoch % INO_SLOTS), row);
    store_put(txn, TABLE_DIRECTORY_SNAPSHOTS, KEY(row->directory, row->epoch), NULL);
    return true;
}

void history_end(struct txn *txn, struct snapshot_row *row)
{
    store_header(txn)->snapshots--;
    row->deleted = true;
    store_put(txn, TABLE_SNAPSHOTS, KEY(row->epoch % INO_SLOTS), row);
    store_delete(txn, TABLE_DIRECTORY_SNAPSHOTS, KEY(row->directory, row->epoch));
    store_put(txn, TABLE_DEAD_SNAPSHOTS, KEY(row->epoch), NULL);
}

/* Returns what is left of `budget`, which is 0 unless the layer has gone. */
static size_t purge_layer(struct txn *txn, struct layer layer, size_t budget)
{
    SCOPED_ARENA(arena);
    struct inode_row row;
    store_get(txn, TABLE_OLD_INODES, KEY(layer.ino, layer.epoch), &arena, &row);
    size_t steps;
    struct layer heir = {layer.ino,
                         history_keeper(txn, layer.ino, row.epoch, layer.epoch - 1, &steps)};
    if (heir.epoch != 0)
        history_add_layer(txn, heir, &row);
    else
        heir = history_layer_before(txn, layer.ino, layer.epoch);

    budget = old_extents_hand_down(txn, layer, heir, budget);
    budget = old_rows_hand_down(txn, layer, heir, budget);
    history_memos_clear(txn);
    if (budget == 0) {
        /* Some of its links may have gone, so no search may go by this row again. */
        row.epoch = layer.epoch;
        row.unmoved = 0;
        history_add_layer(txn, layer, &row);
        return 0;
    }
    store_delete(txn, TABLE_OLD_INODES, KEY(layer.ino, layer.epoch));
    store_delete(txn, TABLE_LAYERS, KEY(layer.epoch, layer.ino));
    return budget - MIN(1 + steps / STEPS_A_ROW, budget);
}

void history_purge(struct txn *txn, size_t rows)
{
    struct scan dead;
    for (scan_start(&dead, txn, TABLE_DEAD_SNAPSHOTS, NULL, 0); rows > 0 && scan_next(&dead);) {
        uint64_t epoch = key_number(&dead.key, 0);
        struct scan layers;
        for (scan_start(&layers, txn, TABLE_LAYERS, KEY(epoch), 1); rows > 0 && scan_next(&layers);)
            rows = purge_layer(txn, (struct layer){key_number(&layers.key, 1), epoch}, rows);
        if (rows == 0)
            return;
        store_delete(txn, TABLE_SNAPSHOTS, KEY(epoch % INO_SLOTS));
        store_delete(txn, TABLE_DEAD_SNAPSHOTS, &dead.key);
        rows--;
    }
}
