#include "master/store/history_changes.h"

#include <string.h>

#include "common/wire/names.h"
#include "master/store/history_private.h"
#include "master/store/tree/page.h"

static struct bytes tail_of(const struct scan *scan)
{
    return (struct bytes){scan->key.bytes + scan->prefix_length,
                          scan->key.length - scan->prefix_length};
}

static void add_scan(struct changed_keys *walk, struct scan *scan, struct arena *arena)
{
    if (scan_next(scan))
        *ARENA_PUSH(arena, walk->scans) = *scan;
}

static const struct scan *first_scan(const struct changed_keys *walk)
{
    const struct scan *first = NULL;
    for (size_t i = 0; i < walk->scans_count; i++)
        if (!first || bytes_compare(tail_of(&walk->scans[i]), tail_of(first)) < 0)
            first = &walk->scans[i];
    return first;
}

/* Leaves the least key in `walk`, without the `numbers` that name its layer. */
static bool take_first(struct changed_keys *walk, size_t numbers)
{
    const struct scan *first = first_scan(walk);
    if (!first)
        return false;
    walk->key.length = 0;
    key_add_tail(&walk->key, &first->key, numbers);
    const struct bytes taken = {walk->key.bytes, walk->key.length};
    for (size_t i = walk->scans_count; i-- > 0;)
        if (bytes_compare(tail_of(&walk->scans[i]), taken) == 0 && !scan_next(&walk->scans[i]))
            memmove(&walk->scans[i], &walk->scans[--walk->scans_count], sizeof *walk->scans);
    return true;
}

void history_changed_inodes(struct changed_keys *walk, struct txn *txn, struct epochs epochs,
                            uint64_t after, struct arena *arena)
{
    *walk = (struct changed_keys){0};
    for (uint64_t epoch = epochs.from;; epoch++) {
        struct scan scan;
        scan_start(&scan, txn, TABLE_LAYERS, KEY(epoch), 0);
        if (!scan_next(&scan) || (epoch = key_number(&scan.key, 0)) >= epochs.to)
            return;
        scan_start(&scan, txn, TABLE_LAYERS, KEY(epoch, after + 1), 1);
        add_scan(walk, &scan, arena);
    }
}

uint64_t history_next_inode(struct changed_keys *walk)
{
    return take_first(walk, 1) ? key_number(&walk->key, 0) : 0;
}

/* Moves on to the inode's next layer. It starts with an epoch of 0. */
static bool next_layer(struct txn *txn, struct epochs epochs, struct layer *layer)
{
    *layer = history_layer_from(txn, layer->ino, MAX(epochs.from, layer->epoch + 1));
    return layer->epoch != 0 && layer->epoch < epochs.to;
}

void history_changed_names(struct changed_keys *walk, struct txn *txn, struct epochs epochs,
                           uint64_t directory, const char *after, struct arena *arena)
{
    *walk = (struct changed_keys){0};
    uint64_t cookie = after[0] != '\0' ? name_cookie(store_header(txn)->cluster, after) : 0;
    for (struct layer layer = {directory, 0}; next_layer(txn, epochs, &layer);) {
        struct scan scan;
        scan_start(&scan, txn, TABLE_OLD_ENTRIES,
                   key_add_name(KEY(directory, layer.epoch, cookie), after), 2);
        add_scan(walk, &scan, arena);
    }
    const struct scan *first = first_scan(walk);
    if (first && strcmp(key_name(&first->key, 3), after) == 0)
        take_first(walk, 2);
}

const char *history_next_name(struct changed_keys *walk)
{
    return take_first(walk, 2) ? key_name(&walk->key, 1) : NULL;
}

void history_changed_bytes(struct changed_bytes *walk, struct txn *txn, struct epochs epochs,
                           uint64_t ino, uint64_t from, struct arena *arena)
{
    *walk = (struct changed_bytes){0};
    for (struct layer layer = {ino, 0}; next_layer(txn, epochs, &layer);) {
        struct extent_walk extents;
        extents_of_layer(&extents, txn, history_layer_number(ino, layer.epoch), from);
        if (extents_next(&extents))
            *ARENA_PUSH(arena, walk->walks) = extents;
    }
}

bool history_next_bytes(struct changed_bytes *walk, uint64_t from, uint64_t *start, uint64_t *end)
{
    *start = *end = UINT64_MAX;
    for (size_t i = walk->walks_count; i-- > 0;) {
        struct extent_walk *layer = &walk->walks[i];
        const struct extent *extent = &layer->extent;
        bool more = true;
        while (more && extent->offset + extent->length <= from)
            more = extents_next(layer);
        if (!more) {
            memmove(layer, &walk->walks[--walk->walks_count], sizeof *layer);
        } else if (MAX(extent->offset, from) < *start) {
            *start = MAX(extent->offset, from);
            *end = extent->offset + extent->length;
        }
    }
    return walk->walks_count > 0;
}
