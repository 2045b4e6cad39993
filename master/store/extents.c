#include "master/store/extents.h"

#include "master/store/chunks.h"
#include "master/store/history_private.h"

enum {
    STEP_EXTENTS = 4096
};

/* Keeping an extent for a snapshot takes three times as long as cutting it. */
size_t extents_a_step(struct txn *txn)
{
    bool may_keep = store_header(txn)->snapshots > 0 && !store_follows_format1(txn);
    return may_keep ? STEP_EXTENTS / 4 : STEP_EXTENTS;
}

static uint64_t end_of(const struct extent *extent)
{
    return extent->offset + extent->length;
}

struct extent extents_clip(const struct extent *extent, uint64_t from, uint64_t to)
{
    uint64_t start = MAX(extent->offset, from);
    return (struct extent){start, MIN(end_of(extent), to) - start, extent->chunk,
                           extent->chunk_offset + (start - extent->offset)};
}

static bool continues(const struct extent *first, const struct extent *second)
{
    return end_of(first) == second->offset && first->chunk == second->chunk &&
           first->chunk_offset + first->length == second->chunk_offset;
}

static void note_change(struct txn *txn, uint64_t ino, const struct extent *extent)
{
    if (!ino_is_live(ino))
        return;
    GArray *changes = store_effects(txn)->extents;
    struct extent_change *last =
        changes->len > 0 ? &g_array_index(changes, struct extent_change, changes->len - 1) : NULL;
    if (last && last->ino == ino && continues(&last->extent, extent))
        last->extent.length += extent->length;
    else
        g_array_append_vals(changes, &(struct extent_change){ino, *extent}, 1);
}

static void save_row(struct txn *txn, uint64_t ino, const struct extent *extent)
{
    const struct extent_row row = {extent->length, extent->chunk, extent->chunk_offset};
    store_put(txn, TABLE_EXTENTS, KEY(ino, extent->offset), &row);
}

static void add_row(struct txn *txn, uint64_t ino, const struct extent *extent)
{
    save_row(txn, ino, extent);
    if (extent->chunk != 0)
        store_put(txn, TABLE_CHUNK_EXTENTS, KEY(extent->chunk, ino, extent->offset), NULL);
}

static void delete_row(struct txn *txn, uint64_t ino, const struct extent *extent)
{
    store_delete(txn, TABLE_EXTENTS, KEY(ino, extent->offset));
    store_delete(txn, TABLE_CHUNK_EXTENTS, KEY(extent->chunk, ino, extent->offset));
}

static void count_bytes(struct txn *txn, struct attr *file, uint64_t chunk, int64_t change)
{
    SCOPED_ARENA(arena);
    struct chunk_row row;
    if (chunk == 0) {
        file->preallocated += (uint64_t)change;
        return;
    }
    if (!chunks_get(txn, chunk, &arena, &row)) {
        store_damaged(txn, "an extent points to a missing chunk in inode", file->ino);
        return;
    }
    row.live += (uint64_t)change;
    chunks_put(txn, chunk, &row);
    file->allocated += (uint64_t)change;
}

static void cut(struct txn *txn, struct attr *file, uint64_t from, uint64_t to)
{
    struct extent_walk walk;
    extents_of_layer(&walk, txn, file->ino, from);
    while (extents_next(&walk) && walk.extent.offset < to) {
        const struct extent *old = &walk.extent;
        if (old->offset < from) {
            struct extent head = extents_clip(old, 0, from);
            save_row(txn, file->ino, &head);
        } else {
            delete_row(txn, file->ino, old);
        }
        if (end_of(old) > to) {
            struct extent tail = extents_clip(old, to, UINT64_MAX);
            add_row(txn, file->ino, &tail);
        }
        count_bytes(txn, file, old->chunk, -(int64_t)extents_clip(old, from, to).length);
    }
}

void extents_cut(struct txn *txn, struct attr *file, uint64_t from, uint64_t to)
{
    if (from >= to)
        return;
    old_extents_keep(txn, file->ino, from, to);
    cut(txn, file, from, to);
    note_change(txn, file->ino, &(struct extent){.offset = from, .length = to - from});
}

uint64_t extents_step_forward(struct txn *txn, uint64_t ino, uint64_t from, uint64_t to)
{
    struct extent_walk walk;
    extents_with_preallocated(&walk, txn, ino, from);
    for (size_t count = 0; extents_next(&walk) && walk.extent.offset < to; count++)
        if (count == extents_a_step(txn))
            return walk.extent.offset;
    return to;
}

uint64_t extents_step_back(struct txn *txn, uint64_t ino, uint64_t from, uint64_t to)
{
    if (from >= to || extents_step_forward(txn, ino, from, to) == to)
        return from;
    for (size_t count = 0; count < extents_a_step(txn); count++) {
        struct scan scan;
        scan_start_before(&scan, txn, TABLE_EXTENTS, KEY(ino, to - 1), 1);
        if (!scan_next(&scan))
            break;
        to = key_number(&scan.key, 1);
    }
    return to;
}

static void put(struct txn *txn, struct attr *file, const struct extent *extent)
{
    INVARIANT(extent->length > 0);
    cut(txn, file, extent->offset, end_of(extent));
    if (extent->chunk != 0)
        note_change(txn, file->ino, extent);

    struct extent merged = *extent;
    struct extent_walk walk;
    extents_of_layer(&walk, txn, file->ino, extent->offset > 0 ? extent->offset - 1 : 0);
    while (extents_next(&walk) && walk.extent.offset <= end_of(extent)) {
        if (continues(&walk.extent, extent)) {
            merged = walk.extent;
            merged.length += extent->length;
        } else if (continues(extent, &walk.extent)) {
            merged.length += walk.extent.length;
            delete_row(txn, file->ino, &walk.extent);
        }
    }
    if (merged.offset == extent->offset)
        add_row(txn, file->ino, &merged);
    else
        save_row(txn, file->ino, &merged);
    count_bytes(txn, file, extent->chunk, (int64_t)extent->length);
}

void extents_put(struct txn *txn, struct attr *file, const struct extent *extent)
{
    old_extents_keep(txn, file->ino, extent->offset, end_of(extent));
    put(txn, file, extent);
}

void extents_preallocate(struct txn *txn, struct attr *file, uint64_t from, uint64_t to)
{
    while (from < to) {
        struct extent_walk walk;
        extents_with_preallocated(&walk, txn, file->ino, from);
        bool follows = extents_next(&walk) && walk.extent.offset < to;
        uint64_t hole_end = follows ? walk.extent.offset : to;
        if (from < hole_end)
            put(txn, file, &(struct extent){from, hole_end - from, 0, from});
        from = follows ? end_of(&walk.extent) : to;
    }
}

void extents_release_tail(struct txn *txn, struct attr *file, uint64_t from)
{
    if (file->preallocated > 0)
        cut(txn, file, from, FILE_SIZE_MAX);
}

uint64_t extents_preallocated_in(struct txn *txn, uint64_t ino, uint64_t from, uint64_t to)
{
    uint64_t sum = 0;
    struct extent_walk walk;
    extents_with_preallocated(&walk, txn, ino, from);
    while (extents_next(&walk) && walk.extent.offset < to)
        sum += walk.extent.chunk == 0 ? extents_clip(&walk.extent, from, to).length : 0;
    return sum;
}

size_t extents_drop(struct txn *txn, struct attr *file, size_t limit)
{
    size_t count = 0;
    struct extent_walk walk;
    for (extents_of_layer(&walk, txn, file->ino, 0); count < limit && extents_next(&walk);
         count++) {
        old_extents_keep(txn, file->ino, walk.extent.offset, end_of(&walk.extent));
        delete_row(txn, file->ino, &walk.extent);
        count_bytes(txn, file, walk.extent.chunk, -(int64_t)walk.extent.length);
    }
    return count;
}

uint64_t extents_move(struct txn *txn, uint64_t ino, const struct extent *from, uint64_t chunk,
                      uint64_t chunk_offset)
{
    struct attr unchanged = {.ino = ino}; /* what is cut is put back, so `allocated` stays */
    uint64_t moved = 0;
    for (uint64_t at = from->offset; at < end_of(from);) {
        struct extent_walk walk;
        extents_of_file(&walk, txn, ino, at);
        if (!extents_next(&walk) || walk.extent.offset >= end_of(from))
            break;
        struct extent part = extents_clip(&walk.extent, at, end_of(from));
        uint64_t skipped = part.offset - from->offset;
        at = end_of(&part);
        if (part.chunk != from->chunk || part.chunk_offset != from->chunk_offset + skipped)
            continue;
        part.chunk = chunk;
        part.chunk_offset = chunk_offset + skipped;
        put(txn, &unchanged, &part); /* the bytes are the same, so no snapshot needs the old ones */
        moved += part.length;
    }
    return moved;
}

void extents_of_file(struct extent_walk *walk, struct txn *txn, uint64_t ino, uint64_t from)
{
    walk->from = from;
    walk->holes = false;
    walk->ino = ino;
    if (from == 0)
        scan_start(&walk->scan, txn, TABLE_EXTENTS, KEY(ino), 1);
    else
        scan_start_before(&walk->scan, txn, TABLE_EXTENTS, KEY(ino, from), 1);
}

void extents_of_layer(struct extent_walk *walk, struct txn *txn, uint64_t number, uint64_t from)
{
    extents_of_file(walk, txn, number, from);
    walk->holes = true;
}

void extents_with_preallocated(struct extent_walk *walk, struct txn *txn, uint64_t ino,
                               uint64_t from)
{
    extents_of_layer(walk, txn, ino, from);
}

void extents_of_chunk(struct extent_walk *walk, struct txn *txn, uint64_t chunk)
{
    walk->from = walk->ino = 0;
    walk->holes = false;
    scan_start(&walk->scan, txn, TABLE_CHUNK_EXTENTS, KEY(chunk), 1);
}

bool extents_next(struct extent_walk *walk)
{
    struct scan *scan = &walk->scan;
    bool by_chunk = scan->table == TABLE_CHUNK_EXTENTS;
    if (ino_is_in_snapshot(walk->ino))
        return old_extents_next(walk);
    while (scan_next(scan)) {
        walk->ino = key_number(&scan->key, by_chunk ? 1 : 0);
        uint64_t offset = key_number(&scan->key, by_chunk ? 2 : 1);
        struct extent_row row;
        if (!by_chunk)
            scan_row(scan, NULL, &row);
        else if (!store_get(scan->txn, TABLE_EXTENTS, KEY(walk->ino, offset), NULL, &row))
            store_damaged(scan->txn, "the chunk index names a missing extent of inode", walk->ino);
        walk->extent = (struct extent){offset, row.length, row.chunk, row.chunk_offset};
        if (row.length > 0 && (row.chunk != 0 || walk->holes) && end_of(&walk->extent) > walk->from)
            return true;
    }
    return false;
}
