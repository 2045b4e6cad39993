/* Reading, writing and walking rows, and undoing the writes of one operation. */
#include <inttypes.h>
#include <string.h>

#include "common/log.h"
#include "master/store/history_private.h"
#include "master/store/private.h"

static const struct {
    const char *name;
    const struct schema *(*row)(void);
} tables[TABLE_COUNT] = {
#define TABLE(name, row) {#name, row##_schema},
#include "master/store/tables.def"
};

struct undo_step {
    enum table table;
    bool existed;
    size_t key_length;
    size_t value_length;
};

const char *store_table_name(enum table table)
{
    return tables[table].name;
}

static MDB_val lmdb_key(const struct key *key)
{
    return (MDB_val){key->length, (void *)key->bytes};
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

static bool find(struct txn *txn, enum table table, MDB_val key, MDB_val *value)
{
    MDB_cursor *cursor = take_cursor(txn, table);
    return cursor && succeeded(txn, mdb_cursor_get(cursor, &key, value, MDB_SET));
}

int store_damaged(struct txn *txn, const char *what, uint64_t id)
{
    if (txn->failure == 0 && txn->damage.message[0] == '\0') {
        error_set(&txn->damage, -EIO, "the master's store is damaged: %s %" PRIu64, what, id);
        log_error("%s", txn->damage.message);
    }
    return -EIO;
}

int store_take_damage(struct txn *txn, struct error *error)
{
    if (txn->damage.message[0] == '\0')
        return 0;
    error_set(error, -EIO, "%s", txn->damage.message);
    txn->damage.message[0] = '\0';
    return -EIO;
}

static bool unpack(struct txn *txn, enum table table, const struct key *key, struct bytes packed,
                   struct arena *arena, void *row)
{
    if (schema_unpack(tables[table].row(), packed, arena, row) == 0)
        return true;
    char what[80];
    g_snprintf(what, sizeof what, "a row does not decode in %s at", tables[table].name);
    store_damaged(txn, what, key_number(key, 0));
    schema_clear(tables[table].row(), row);
    return false;
}

bool rows_find(struct txn *txn, enum table table, const struct key *key, struct bytes *packed)
{
    MDB_val value;
    bool found = find(txn, table, lmdb_key(key), &value);
    *packed = found ? (struct bytes){value.mv_data, value.mv_size} : (struct bytes){0};
    return found;
}

bool store_get(struct txn *txn, enum table table, const struct key *key, struct arena *arena,
               void *row)
{
    struct bytes packed;
    bool found = old_rows_are_meant(table, key) ? old_rows_find(txn, table, key, &packed)
                                                : rows_find(txn, table, key, &packed);
    if (row && found)
        return unpack(txn, table, key, packed, arena, row);
    if (row)
        schema_clear(tables[table].row(), row);
    return found;
}

static void remember(struct txn *txn, enum table table, const struct key *key, const MDB_val *old)
{
    const struct undo_step step = {table, old != NULL, key->length, old ? old->mv_size : 0};
    if (old)
        g_string_append_len(txn->undo, old->mv_data, (gssize)old->mv_size);
    g_string_append_len(txn->undo, (const char *)key->bytes, (gssize)key->length);
    g_string_append_len(txn->undo, (const char *)&step, sizeof step);
}

void rows_write(struct txn *txn, enum table table, const struct key *key, struct bytes packed)
{
    INVARIANT(txn->writes);
    MDB_cursor *cursor = take_cursor(txn, table);
    if (!cursor)
        return;

    MDB_val where = lmdb_key(key);
    MDB_val value = {packed.length, (void *)packed.data};
    MDB_val old = value;
    int status = mdb_cursor_put(cursor, &where, &old, MDB_NOOVERWRITE);
    remember(txn, table, key, status == MDB_KEYEXIST ? &old : NULL);
    if (status == MDB_KEYEXIST)
        status = mdb_cursor_put(cursor, &where, &value, 0);
    succeeded(txn, status);
}

size_t store_put(struct txn *txn, enum table table, const struct key *key, const void *row)
{
    INVARIANT(txn->writes);
    if (txn->header.snapshots > 0)
        old_rows_keep(txn, table, key, false);
    g_string_truncate(txn->packed, 0);
    if (row)
        schema_pack(tables[table].row(), row, txn->packed);
    rows_write(txn, table, key, (struct bytes){(uint8_t *)txn->packed->str, txn->packed->len});
    return txn->packed->len;
}

bool rows_erase(struct txn *txn, enum table table, const struct key *key)
{
    INVARIANT(txn->writes);
    MDB_val old;
    if (!find(txn, table, lmdb_key(key), &old))
        return false;
    remember(txn, table, key, &old);
    return succeeded(txn, mdb_cursor_del(txn->cursors[table], 0));
}

bool store_delete(struct txn *txn, enum table table, const struct key *key)
{
    if (txn->header.snapshots > 0)
        old_rows_keep(txn, table, key, true);
    return rows_erase(txn, table, key);
}

uint64_t store_count(struct txn *txn, enum table table)
{
    MDB_stat stat;
    if (txn->failure != 0 || !succeeded(txn, mdb_stat(txn->lmdb, txn->store->tables[table], &stat)))
        return 0;
    return stat.ms_entries;
}

void scan_start(struct scan *scan, struct txn *txn, enum table table, const struct key *from,
                size_t fixed)
{
    *scan = (struct scan){.txn = txn, .table = table};
    if (from)
        scan->key = *from;
    scan->prefix_length = key_prefix_length(&scan->key, fixed);
}

static bool is_current(const struct scan *scan, MDB_val key)
{
    return key.mv_size == scan->key.length &&
           memcmp(key.mv_data, scan->key.bytes, key.mv_size) == 0;
}

/* Makes `key` the scan's own, if it lies within the scan. */
static bool adopt(struct scan *scan, MDB_val key)
{
    if (key.mv_size < scan->prefix_length || key.mv_size >= KEY_LENGTH_MAX ||
        memcmp(key.mv_data, scan->key.bytes, scan->prefix_length) != 0)
        return false;
    memcpy(scan->key.bytes, key.mv_data, key.mv_size);
    scan->key.bytes[key.mv_size] = '\0';
    scan->key.length = key.mv_size;
    return true;
}

void scan_start_before(struct scan *scan, struct txn *txn, enum table table, const struct key *from,
                       size_t fixed)
{
    scan_start(scan, txn, table, from, fixed);
    MDB_cursor *cursor = take_cursor(txn, table);
    if (!cursor)
        return;
    MDB_val key = lmdb_key(from);
    MDB_val value;
    bool found = succeeded(txn, mdb_cursor_get(cursor, &key, &value, MDB_SET_RANGE));
    if (found && is_current(scan, key))
        return;
    if (succeeded(txn, mdb_cursor_get(cursor, &key, &value, found ? MDB_PREV : MDB_LAST)))
        adopt(scan, key);
}

bool scan_next(struct scan *scan)
{
    if (scan->prefix_length > 0 && old_rows_are_meant(scan->table, &scan->key))
        return old_rows_next(scan);
    struct txn *txn = scan->txn;
    bool started = scan->ticket != 0;
    bool in_place = started && txn->tickets[scan->table] == scan->ticket;
    MDB_cursor *cursor = take_cursor(txn, scan->table);
    if (!cursor)
        return false;

    MDB_val key = lmdb_key(&scan->key);
    MDB_val value;
    MDB_cursor_op seek = key.mv_size > 0 ? MDB_SET_RANGE : MDB_FIRST;
    int status = mdb_cursor_get(cursor, &key, &value, in_place ? MDB_NEXT : seek);
    if (status == 0 && started && !in_place && is_current(scan, key))
        status = mdb_cursor_get(cursor, &key, &value, MDB_NEXT);
    if (!succeeded(txn, status) || !adopt(scan, key))
        return false;
    scan->packed = (struct bytes){value.mv_data, value.mv_size};
    scan->ticket = txn->tickets[scan->table] = ++txn->last_ticket;
    return true;
}

void scan_row(struct scan *scan, struct arena *arena, void *row)
{
    unpack(scan->txn, scan->table, &scan->key, scan->packed, arena, row);
}

struct effects *store_effects(struct txn *txn)
{
    return txn->writes ? &txn->effects : NULL;
}

struct touch *store_touch(struct txn *txn, uint64_t ino)
{
    GArray *touches = txn->effects.touches;
    for (guint i = touches->len; i-- > 0;)
        if (g_array_index(touches, struct touch, i).ino == ino)
            return &g_array_index(touches, struct touch, i);
    return store_touch_new(txn, ino);
}

struct touch *store_touch_new(struct txn *txn, uint64_t ino)
{
    GArray *touches = txn->effects.touches;
    g_array_append_vals(touches, &(struct touch){.ino = ino}, 1);
    return &g_array_index(touches, struct touch, touches->len - 1);
}

void store_begin_operation(struct txn *txn, struct timespec time)
{
    enum {
        UNDO_KEPT_MAX = 4 << 20
    };
    if (txn->undo->allocated_len > UNDO_KEPT_MAX) {
        g_string_free(txn->undo, true);
        txn->undo = g_string_new(NULL);
    }
    g_string_truncate(txn->undo, 0);
    txn->undo_header = txn->header;
    txn->effects.time = time;
    g_array_set_size(txn->effects.touches, 0);
    g_array_set_size(txn->effects.chunks, 0);
    g_array_set_size(txn->effects.charges, 0);
}

void store_undo(struct txn *txn)
{
    char *end = txn->undo->str + txn->undo->len;
    while (end > txn->undo->str && txn->failure == 0) {
        struct undo_step step;
        end -= sizeof step;
        memcpy(&step, end, sizeof step);
        end -= step.key_length;
        MDB_val key = {step.key_length, end};
        end -= step.value_length;
        MDB_val value = {step.value_length, end};
        if (step.existed)
            succeeded(txn, mdb_cursor_put(take_cursor(txn, step.table), &key, &value, 0));
        else if (find(txn, step.table, key, &value))
            succeeded(txn, mdb_cursor_del(txn->cursors[step.table], 0));
    }
    g_string_truncate(txn->undo, 0);
    txn->header = txn->undo_header;
    g_array_set_size(txn->effects.chunks, 0);
    g_array_set_size(txn->effects.charges, 0);
    for (guint i = 0; i < txn->effects.touches->len; i++) {
        struct touch *touch = &g_array_index(txn->effects.touches, struct touch, i);
        *touch = (struct touch){.ino = touch->ino};
    }
}

void store_digest(struct txn *txn, uint8_t digest[32])
{
    GChecksum *sum = g_checksum_new(G_CHECKSUM_SHA256);
    for (enum table table = 0; table < TABLE_COUNT; table++) {
        struct scan scan;
        for (scan_start(&scan, txn, table, NULL, 0); scan_next(&scan);) {
            const struct key *frame = KEY(table, scan.key.length, scan.packed.length);
            g_checksum_update(sum, frame->bytes, (gssize)frame->length);
            g_checksum_update(sum, scan.key.bytes, (gssize)scan.key.length);
            g_checksum_update(sum, scan.packed.data, (gssize)scan.packed.length);
        }
    }
    gsize length = 32;
    g_checksum_get_digest(sum, digest, &length);
    g_checksum_free(sum);
}
