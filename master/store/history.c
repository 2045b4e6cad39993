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
 * 3. Changes go to the inode's newest layer. So a snapshot finds a row, or a byte, in the first
 *    layer from its own epoch on that has a word on it, and otherwise in the live table.
 * 4. A layer has no word on bytes past the size in its own row. An older snapshot with a longer
 *    file got that range when the file was cut.
 * 5. A deleted snapshot hands each layer down to the next older snapshot that reaches the inode,
 *    or drops it. The oldest goes first, a row at a time, so 3 holds after every step.
 * 6. A slot is reused only once its snapshot's layers have gone.
 *
 * All of it changes within operations, so a crash leaves it whole. */
#include "master/store/history_private.h"

enum {
    DEPTH_AT_ONCE = 16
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

/* In a table whose keys are (first, number): the highest number up to `most`, or 0. */
static uint64_t highest(struct txn *txn, enum table table, uint64_t first, uint64_t most)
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
    return (struct layer){ino, highest(txn, TABLE_OLD_INODES, ino, epoch - 1)};
}

/* The row that stands for the inode at `epoch`, if its own epoch is below that. */
static bool row_at(struct txn *txn, uint64_t ino, uint64_t epoch, struct arena *arena,
                   struct inode_row *row)
{
    struct layer layer = history_layer_from(txn, ino, epoch);
    return layer.epoch != 0 ? store_get(txn, TABLE_OLD_INODES, KEY(ino, layer.epoch), arena, row)
                            : store_get(txn, TABLE_INODES, KEY(ino), arena, row);
}

bool history_inode(struct txn *txn, uint64_t ino, struct arena *arena, struct inode_row *row)
{
    uint64_t epoch = history_epoch(txn, ino);
    return epoch != 0 && row_at(txn, ino_origin(ino), epoch, arena, row) && row->epoch < epoch;
}

/* An inode, and the epochs (after, until] in which the one that is sought was below it. */
struct span {
    uint64_t ino;
    uint64_t after;
    uint64_t until;
};

/* Joining spans keeps the search from branching at each ancestor that merely changed. */
static void add_span(GArray *spans, struct span span)
{
    struct span *last = spans->len > 0 ? &g_array_index(spans, struct span, spans->len - 1) : NULL;
    if (last && last->ino == span.ino && last->after <= span.after && span.after <= last->until)
        last->until = MAX(last->until, span.until);
    else
        g_array_append_val(spans, span);
}

/* The directories of an inode's further names at the end of `span`, and perhaps some twice. */
static void add_links(struct txn *txn, struct span span, GArray *spans)
{
    struct scan links;
    scan_start(&links, txn, TABLE_LINKS, KEY(ino_in_snapshot(span.ino, 1)), 1);
    links.epoch = span.until;
    while (scan_next(&links))
        add_span(spans, (struct span){key_number(&links.key, 1), span.after, span.until});
}

/* Adds the directories that the inode was in. Returns the newest snapshot of the inode itself. */
static uint64_t climb(struct txn *txn, struct span span, GArray *spans)
{
    SCOPED_ARENA(arena);
    uint64_t newest = 0;
    while (span.after < span.until) {
        struct inode_row row;
        uint64_t end = history_layer_from(txn, span.ino, span.after + 1).epoch;
        if (!row_at(txn, span.ino, span.after + 1, &arena, &row))
            break;
        struct span part = {span.ino, MAX(span.after, row.epoch),
                            end != 0 ? MIN(end, span.until) : span.until};
        span.after = part.until;
        if (part.after >= part.until)
            continue;
        uint64_t own = highest(txn, TABLE_DIRECTORY_SNAPSHOTS, span.ino, part.until);
        newest = own > part.after ? own : newest;
        if (row.link_hint != 0)
            add_span(spans, (struct span){row.link_parent, part.after, part.until});
        if (row.attr.nlink > 1 && row.attr.parent == 0)
            add_links(txn, part, spans);
    }
    return newest;
}

uint64_t history_newest_reaching(struct txn *txn, uint64_t ino, uint64_t after, uint64_t until)
{
    g_autoptr(GArray) spans = g_array_sized_new(false, false, sizeof(struct span), DEPTH_AT_ONCE);
    add_span(spans, (struct span){ino, after, until});
    uint64_t newest = 0;
    while (spans->len > 0 && newest < until) {
        struct span span = g_array_index(spans, struct span, spans->len - 1);
        g_array_set_size(spans, spans->len - 1);
        span.after = MAX(span.after, newest);
        uint64_t found = climb(txn, span, spans);
        newest = MAX(newest, found);
    }
    return newest;
}

bool history_holds(struct txn *txn, uint64_t ino)
{
    uint64_t epoch = history_epoch(txn, ino);
    return epoch != 0 && history_newest_reaching(txn, ino_origin(ino), epoch - 1, epoch) != 0;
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
        uint64_t reaching = history_newest_reaching(txn, ino, row.epoch, header->epoch);
        if (reaching != 0)
            history_add_layer(txn, (struct layer){ino, reaching}, &row);
        row.epoch = header->epoch;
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
    struct layer heir = {layer.ino,
                         history_newest_reaching(txn, layer.ino, row.epoch, layer.epoch - 1)};
    if (heir.epoch != 0)
        history_add_layer(txn, heir, &row);
    else
        heir = history_layer_before(txn, layer.ino, layer.epoch);

    budget = old_extents_hand_down(txn, layer, heir, budget);
    budget = old_rows_hand_down(txn, layer, heir, budget);
    if (budget == 0)
        return 0;
    store_delete(txn, TABLE_OLD_INODES, KEY(layer.ino, layer.epoch));
    store_delete(txn, TABLE_LAYERS, KEY(layer.epoch, layer.ino));
    return budget - 1;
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
