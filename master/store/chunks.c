#include "master/store/chunks.h"

#include "common/wire/geometry.h"
#include "master/store/holds.h"

enum {
    SALT_BITS = 24
};

/* Once one id has CHUNK_ID_MARKED all later ones do, so they still rise with age. */
uint64_t chunks_new_id(struct txn *txn, uint32_t salt, uint32_t format)
{
    struct store_header *header = store_header(txn);
    bool second = geometry_of_format(format).format == 2;
    if (second)
        header->next_chunk |= CHUNK_ID_MARKED >> SALT_BITS;
    uint64_t id = header->next_chunk++ << SALT_BITS | (salt & ((1U << SALT_BITS) - 1));
    if (id & CHUNK_ID_MARKED)
        id = second ? (id | CHUNK_ID_FORMAT_2) & ~CHUNK_ID_COMPRESSED : id & ~CHUNK_ID_FORMAT_2;
    return id;
}

uint64_t chunks_new_compressed_id(struct txn *txn, uint32_t salt)
{
    return chunks_new_id(txn, salt, 2) | CHUNK_ID_COMPRESSED;
}

uint64_t chunks_next_id(struct txn *txn)
{
    return store_header(txn)->next_chunk << SALT_BITS;
}

bool chunks_get(struct txn *txn, uint64_t chunk, struct arena *arena, struct chunk_row *row)
{
    return store_get(txn, TABLE_CHUNKS, KEY(chunk), arena, row);
}

static void note_change(struct txn *txn, uint64_t chunk)
{
    GArray *chunks = store_effects(txn)->chunks;
    if (chunks->len == 0 || g_array_index(chunks, uint64_t, chunks->len - 1) != chunk)
        g_array_append_val(chunks, chunk);
}

void chunks_put(struct txn *txn, uint64_t chunk, struct chunk_row *row)
{
    bool ending = row->sealed || row->closing;
    row->sealed = ending && row->tails == 0;
    row->closing = ending && row->tails > 0;
    row->changed = store_effects(txn)->time;
    if (row->live > 0)
        row->released = 0;
    else if (row->released == 0 && !row->whole)
        row->released = holds_position(txn);
    store_put(txn, TABLE_CHUNKS, KEY(chunk), row);
    const struct key *open = KEY(row->writer, chunk);
    if (row->sealed)
        store_delete(txn, TABLE_OPEN_CHUNKS, open);
    else if (!store_get(txn, TABLE_OPEN_CHUNKS, open, NULL, NULL))
        store_put(txn, TABLE_OPEN_CHUNKS, open, NULL);
    note_change(txn, chunk);
}

void chunks_seal(struct txn *txn, uint64_t chunk)
{
    SCOPED_ARENA(arena);
    struct chunk_row row;
    if (!chunks_get(txn, chunk, &arena, &row) || row.sealed || row.closing)
        return;
    row.sealed = true;
    chunks_put(txn, chunk, &row);
}

static bool has_extents(struct txn *txn, uint64_t chunk)
{
    struct scan users;
    scan_start(&users, txn, TABLE_CHUNK_EXTENTS, KEY(chunk), 1);
    return scan_next(&users);
}

bool chunks_is_lost(struct txn *txn, uint64_t chunk)
{
    SCOPED_ARENA(arena);
    struct chunk_row row;
    return has_extents(txn, chunk) && !chunks_get(txn, chunk, &arena, &row);
}

static bool is_named(struct txn *txn, uint64_t fragment, const struct chunk_row *row)
{
    SCOPED_ARENA(arena);
    struct chunk_row whole;
    return row->whole && chunks_get(txn, row->whole, &arena, &whole) &&
           row->index < whole.fragments_count && whole.fragments[row->index] == fragment;
}

bool chunks_delete(struct txn *txn, uint64_t chunk)
{
    SCOPED_ARENA(arena);
    struct chunk_row row;
    if (!chunks_get(txn, chunk, &arena, &row) || !row.sealed || row.live != 0 ||
        is_named(txn, chunk, &row))
        return false;
    /* This cannot be taken back, so the index must agree with the count. */
    if (has_extents(txn, chunk) || (row.whole && chunks_is_lost(txn, row.whole)))
        return false;
    store_delete(txn, TABLE_CHUNKS, KEY(chunk));
    note_change(txn, chunk);
    for (size_t i = 0; i < row.fragments_count; i++) {
        store_delete(txn, TABLE_CHUNKS, KEY(row.fragments[i]));
        note_change(txn, row.fragments[i]);
    }
    return true;
}
