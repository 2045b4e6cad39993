#include "master/store/merged.h"

#include <string.h>

static MDB_val to_lmdb(struct bytes bytes)
{
    return (MDB_val){bytes.length, (void *)bytes.data};
}

static struct bytes from_lmdb(MDB_val value)
{
    return (struct bytes){value.mv_data, value.mv_size};
}

static bool succeeded(struct txn *txn, int status)
{
    if (status != 0 && status != MDB_NOTFOUND && txn->failure == 0)
        txn->failure = status;
    return status == 0;
}

/* NULL once the transaction has failed. A cursor that is kept finds a key near the last one
 * without descending the tree. */
static MDB_cursor *take_cursor(struct txn *txn, enum table table)
{
    txn->tickets[table] = 0;
    if (txn->failure == 0 && !txn->cursors[table])
        succeeded(txn, mdb_cursor_open(txn->lmdb, txn->store->tables[table], &txn->cursors[table]));
    return txn->failure == 0 ? txn->cursors[table] : NULL;
}

static bool stored_find(struct txn *txn, enum table table, struct bytes key, struct bytes *value)
{
    MDB_cursor *cursor = take_cursor(txn, table);
    MDB_val where = to_lmdb(key), found = {0};
    bool exists = cursor && succeeded(txn, mdb_cursor_get(cursor, &where, &found, MDB_SET));
    *value = exists ? from_lmdb(found) : (struct bytes){0};
    return exists;
}

static void stored_put(struct txn *txn, enum table table, struct bytes key, struct bytes value,
                       merged_note note)
{
    MDB_cursor *cursor = take_cursor(txn, table);
    if (!cursor)
        return;
    MDB_val where = to_lmdb(key), new = to_lmdb(value), old = new;
    int status = mdb_cursor_put(cursor, &where, &old, MDB_NOOVERWRITE);
    const struct bytes replaced = from_lmdb(old);
    if (note)
        note(txn, table, key, status == MDB_KEYEXIST ? &replaced : NULL);
    if (status == MDB_KEYEXIST)
        status = mdb_cursor_put(cursor, &where, &new, 0);
    succeeded(txn, status);
}

static bool stored_erase(struct txn *txn, enum table table, struct bytes key, merged_note note)
{
    struct bytes old;
    if (!stored_find(txn, table, key, &old))
        return false;
    if (note)
        note(txn, table, key, &old);
    return succeeded(txn, mdb_cursor_del(txn->cursors[table], 0));
}

static void fold_row(void *txn, const struct recent_row *row)
{
    if (row->deleted)
        stored_erase(txn, row->table, row->key, NULL);
    else
        stored_put(txn, row->table, row->key, row->value, NULL);
}

void merged_fold(struct txn *txn)
{
    if (txn->folded)
        return;
    recent_visit_all(&txn->recent, fold_row, txn);
    txn->folded = true;
    memset(txn->recent.changed, 0, sizeof txn->recent.changed);
    memset(txn->recent.growth, 0, sizeof txn->recent.growth);
}

/* Folds if the draft cannot take so many more bytes. */
static bool is_drafting(struct txn *txn, size_t bytes)
{
    if (txn->folded)
        return false;
    struct recent_size size = recent_size(&txn->recent);
    if (size.draft_rows >= DRAFT_ROWS_MAX || size.writes >= RECENT_WRITES_MAX ||
        size.bytes >= RECENT_BYTES_MAX || txn->short_of_space ||
        !redo_has_room(txn->store->redo, size.draft_bytes + bytes))
        merged_fold(txn);
    return !txn->folded;
}

bool merged_find(struct txn *txn, enum table table, struct bytes key, struct bytes *value)
{
    struct recent_row row;
    if (txn->failure != 0 || !recent_find(&txn->recent, table, key, &row))
        return stored_find(txn, table, key, value);
    *value = row.deleted ? (struct bytes){0} : row.value;
    return !row.deleted;
}

void merged_put(struct txn *txn, enum table table, struct bytes key, struct bytes value,
                merged_note note)
{
    if (!is_drafting(txn, key.length + value.length)) {
        stored_put(txn, table, key, value, note);
        return;
    }
    struct bytes old;
    bool existed = merged_find(txn, table, key, &old);
    if (note)
        note(txn, table, key, existed ? &old : NULL);
    recent_write(&txn->recent, &(struct recent_row){table, key, value, false}, existed);
    txn->tickets[table] = 0;
}

bool merged_erase(struct txn *txn, enum table table, struct bytes key, merged_note note)
{
    struct bytes old;
    if (!txn->folded && !merged_find(txn, table, key, &old))
        return false;
    if (!is_drafting(txn, key.length))
        return stored_erase(txn, table, key, note);
    if (note)
        note(txn, table, key, &old);
    recent_write(&txn->recent, &(struct recent_row){table, key, .deleted = true}, true);
    txn->tickets[table] = 0;
    return true;
}

uint64_t merged_count(struct txn *txn, enum table table)
{
    MDB_stat stat;
    if (txn->failure != 0 || !succeeded(txn, mdb_stat(txn->lmdb, txn->store->tables[table], &stat)))
        return 0;
    return (uint64_t)((int64_t)stat.ms_entries + txn->recent.growth[table]);
}

/* `in_place`: the cursor is on the row of `from`, and the direction is AFTER. */
static bool stored_seek(struct txn *txn, enum table table, struct bytes from,
                        enum direction direction, bool in_place, struct recent_row *row)
{
    MDB_cursor *cursor = take_cursor(txn, table);
    if (!cursor)
        return false;
    MDB_val key = to_lmdb(from), value = {0};
    MDB_cursor_op seek = from.length > 0 ? MDB_SET_RANGE : MDB_FIRST;
    bool found = succeeded(txn, mdb_cursor_get(cursor, &key, &value, in_place ? MDB_NEXT : seek));
    bool exact = found && !in_place && recent_compare(from_lmdb(key), from) == 0;
    if (direction == AFTER && exact)
        found = succeeded(txn, mdb_cursor_get(cursor, &key, &value, MDB_NEXT));
    else if (txn->failure == 0 && (direction == BEFORE || (direction == AT_OR_BEFORE && !exact)))
        found = succeeded(txn, mdb_cursor_get(cursor, &key, &value, found ? MDB_PREV : MDB_LAST));
    *row = (struct recent_row){table, from_lmdb(key), from_lmdb(value), false};
    return found;
}

bool merged_seek(struct txn *txn, enum table table, enum direction direction, size_t prefix,
                 struct bytes *key, struct bytes *value, uint64_t *ticket)
{
    bool forwards = direction == AT_OR_AFTER || direction == AFTER;
    bool in_place = direction == AFTER && *ticket != 0 && txn->tickets[table] == *ticket;
    struct recent_row row = {.key = *key};
    do {
        struct bytes from = row.key;
        struct recent_row changed;
        bool found = in_place = stored_seek(txn, table, from, direction, in_place, &row);
        if (recent_seek(&txn->recent, table, from, direction, found ? &row.key : NULL, &changed)) {
            in_place = found && recent_compare(changed.key, row.key) == 0;
            row = changed;
            found = true;
        }
        if (!found || txn->failure != 0 || row.key.length < prefix ||
            (prefix > 0 && memcmp(row.key.data, key->data, prefix) != 0))
            return false;
        in_place = in_place && forwards;
        direction = forwards ? AFTER : BEFORE;
    } while (row.deleted);
    *key = row.key;
    *value = row.value;
    *ticket = ++txn->last_ticket;
    txn->tickets[table] = in_place ? *ticket : 0;
    return true;
}
