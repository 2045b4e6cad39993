/* The entries, links and xattrs in layers. The key is the live one with the layer's epoch after the
 * inode. The value is the packed row and one more byte, or empty where there was no row. */
#include <string.h>

#include "master/store/history_private.h"

/* TABLE_COUNT for one that has no history here. */
static enum table old_table(enum table table)
{
    switch (table) {
    case TABLE_ENTRIES:
        return TABLE_OLD_ENTRIES;
    case TABLE_XATTRS:
        return TABLE_OLD_XATTRS;
    case TABLE_LINKS:
        return TABLE_OLD_LINKS;
    default:
        return TABLE_COUNT;
    }
}

static void write_copy(struct txn *txn, enum table table, const struct key *key, struct bytes value,
                       size_t length)
{
    g_autofree uint8_t *copy = g_malloc0(value.length + 1);
    if (value.length > 0)
        memcpy(copy, value.data, value.length);
    rows_write(txn, table, key, (struct bytes){copy, length});
}

void old_rows_keep(struct txn *txn, enum table table, const struct key *key, bool deleting)
{
    enum table old = old_table(table);
    struct layer layer =
        old == TABLE_COUNT ? (struct layer){0} : history_prepare(txn, key_number(key, 0));
    if (layer.epoch == 0)
        return;
    const struct key *old_key = key_add_tail(KEY(layer.ino, layer.epoch), key, 1);
    struct bytes value;
    if (rows_find(txn, old, old_key, &value)) {
        /* Temporary names would otherwise pile up. */
        if (deleting && value.length == 0)
            rows_erase(txn, old, old_key);
    } else if (rows_find(txn, table, key, &value)) {
        write_copy(txn, old, old_key, value, value.length + 1);
    } else if (!deleting) {
        write_copy(txn, old, old_key, (struct bytes){0}, 0);
    }
}

bool old_rows_are_meant(enum table table, const struct key *key)
{
    return key->bytes[0] == sizeof(uint64_t) && old_table(table) != TABLE_COUNT &&
           ino_is_in_snapshot(key_number(key, 0));
}

static struct layer next_layer(struct txn *txn, struct layer layer)
{
    return history_layer_from(txn, layer.ino, layer.epoch + 1);
}

bool old_rows_find(struct txn *txn, enum table table, const struct key *key, struct bytes *packed)
{
    uint64_t ino = ino_origin(key_number(key, 0));
    uint64_t epoch = history_epoch(txn, key_number(key, 0));
    if (epoch == 0)
        return false;
    for (struct layer layer = history_layer_from(txn, ino, epoch); layer.epoch != 0;
         layer = next_layer(txn, layer))
        if (rows_find(txn, old_table(table), key_add_tail(KEY(ino, layer.epoch), key, 1), packed))
            return packed->length-- > 0;
    return rows_find(txn, table, key_add_tail(KEY(ino), key, 1), packed);
}

/* The first row that any layer, or the live table, has to follow a scan's own. */
struct follower {
    struct key key; /* as the scan would have it; empty while there is none */
    struct bytes packed;
    bool present;
};

/* With an epoch of 0, asks the live table. The first to offer a key keeps it. */
static void offer(const struct scan *scan, struct layer layer, struct follower *best)
{
    bool live = layer.epoch == 0;
    size_t numbers = live ? 1 : 2;
    struct scan source;
    scan_start(&source, scan->txn, live ? scan->table : old_table(scan->table),
               key_add_tail(live ? KEY(layer.ino) : KEY(layer.ino, layer.epoch), &scan->key, 1),
               numbers);
    while (scan_next(&source)) {
        const struct key *key = key_add_tail(KEY(key_number(&scan->key, 0)), &source.key, numbers);
        if (scan->ticket != 0 && key_compare(key, &scan->key) == 0)
            continue;
        if (best->key.length == 0 || key_compare(key, &best->key) < 0) {
            *best = (struct follower){*key, source.packed, live || source.packed.length > 0};
            best->packed.length -= !live && best->present ? 1 : 0;
        }
        return;
    }
}

bool old_rows_next(struct scan *scan)
{
    struct txn *txn = scan->txn;
    uint64_t ino = ino_origin(key_number(&scan->key, 0));
    if (scan->epoch == 0)
        scan->epoch = history_epoch(txn, key_number(&scan->key, 0));
    while (scan->epoch != 0) {
        struct follower best = {0};
        struct layer layer = history_layer_from(txn, ino, scan->epoch);
        for (; layer.epoch != 0; layer = next_layer(txn, layer))
            offer(scan, layer, &best);
        offer(scan, layer, &best);
        if (best.key.length == 0 ||
            memcmp(best.key.bytes, scan->key.bytes, scan->prefix_length) != 0)
            break;
        scan->key = best.key;
        scan->packed = best.packed;
        scan->ticket = UINT64_MAX;
        if (best.present)
            return true;
    }
    return false;
}

static size_t hand_down(struct txn *txn, enum table table, struct layer layer, struct layer heir,
                        size_t budget)
{
    struct scan scan;
    scan_start(&scan, txn, table, KEY(layer.ino, layer.epoch), 2);
    for (; budget > 0 && scan_next(&scan); budget--) {
        const struct key *key = key_add_tail(KEY(heir.ino, heir.epoch), &scan.key, 2);
        struct bytes own;
        if (heir.epoch != 0 && !rows_find(txn, table, key, &own))
            write_copy(txn, table, key, scan.packed, scan.packed.length);
        rows_erase(txn, table, &scan.key);
    }
    return budget;
}

size_t old_rows_hand_down(struct txn *txn, struct layer layer, struct layer heir, size_t budget)
{
    budget = hand_down(txn, TABLE_OLD_ENTRIES, layer, heir, budget);
    budget = hand_down(txn, TABLE_OLD_XATTRS, layer, heir, budget);
    /* Links decide who the heir is, so they go all at once, and with the layer itself. */
    if (budget > 0)
        hand_down(txn, TABLE_OLD_LINKS, layer, heir, SIZE_MAX);
    return budget;
}
