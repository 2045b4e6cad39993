/* Reading, writing and walking rows, and undoing the writes of one operation. */
#include <inttypes.h>
#include <string.h>

#include "common/base/log.h"
#include "master/store/ancestors.h"
#include "master/store/health_private.h"
#include "master/store/history_private.h"
#include "master/store/merged.h"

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

static struct bytes bytes_of(const struct key *key)
{
    return (struct bytes){key->bytes, key->length};
}

int store_damaged(struct txn *txn, const char *what, uint64_t id)
{
    if (txn->failure == 0 && txn->damage.message[0] == '\0') {
        error_set(&txn->damage, -EIO, "the master's store is damaged: %s %" PRIu64, what, id);
        log_error("%s", txn->damage.message);
    }
    return -EIO;
}

/* It counts as damage does, so whatever has read the row fails and leaves it as it is. */
static void note_newer(struct txn *txn, enum table table, const struct key *key)
{
    if (txn->failure != 0 || txn->damage.message[0] != '\0')
        return;
    error_set(&txn->damage, -EIO,
              "the master's store was written by a newer gfsfs: the row in %s at %" PRIu64
              " has fields that this release does not know; upgrade gfsfs",
              tables[table].name, key_number(key, 0));
    log_error("%s", txn->damage.message);
}

int store_take_damage(struct txn *txn, struct error *error)
{
    if (txn->damage.message[0] == '\0')
        return 0;
    error_set(error, -EIO, "%s", txn->damage.message);
    txn->damage.message[0] = '\0';
    return -EIO;
}

int store_take_unreadable(struct txn *txn, struct error *error)
{
    if (txn->unreadable == 0)
        return 0;
    txn->unreadable = 0;
    txn->damage.message[0] = '\0';
    if (error)
        health_describe(txn->forest.faulty, &txn->forest.fault, txn->unreadable_code, error);
    return -EIO;
}

static bool unpack(struct txn *txn, enum table table, const struct key *key, struct bytes packed,
                   struct arena *arena, void *row)
{
    int code = schema_unpack(tables[table].row(), packed, arena, row);
    if (code == 0)
        return true;
    if (code == -EPROTONOSUPPORT)
        note_newer(txn, table, key);
    char what[80];
    g_snprintf(what, sizeof what, "a row does not decode in %s at", tables[table].name);
    store_damaged(txn, what, key_number(key, 0));
    schema_clear(tables[table].row(), row);
    return false;
}

bool rows_find(struct txn *txn, enum table table, const struct key *key, struct bytes *packed)
{
    return merged_find(txn, table, bytes_of(key), packed);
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

/* The other tables either have a bounded size for each inode, chunk or session, or hold what is on
 * its way out, such as the trash. */
static void count_growth(struct txn *txn, enum table table, int64_t bytes)
{
    switch (table) {
    case TABLE_ENTRIES:
    case TABLE_LINKS:
    case TABLE_EXTENTS:
    case TABLE_LOCKS:
    case TABLE_OLD_INODES:
    case TABLE_OLD_ENTRIES:
    case TABLE_OLD_LINKS:
    case TABLE_OLD_XATTRS:
        txn->growth += bytes;
        break;
    default:
        break;
    }
}

static void remember(struct txn *txn, enum table table, struct bytes key, const struct bytes *old)
{
    if (old)
        count_growth(txn, table, -(int64_t)(key.length + old->length));
    const struct undo_step step = {table, old != NULL, key.length, old ? old->length : 0};
    if (old)
        g_string_append_len(txn->undo, (const char *)old->data, (gssize)old->length);
    g_string_append_len(txn->undo, (const char *)key.data, (gssize)key.length);
    g_string_append_len(txn->undo, (const char *)&step, sizeof step);
}

void rows_write(struct txn *txn, enum table table, const struct key *key, struct bytes packed)
{
    INVARIANT(txn->writes);
    count_growth(txn, table, (int64_t)(key->length + packed.length));
    merged_put(txn, table, bytes_of(key), packed, remember);
}

size_t store_put(struct txn *txn, enum table table, const struct key *key, const void *row)
{
    INVARIANT(txn->writes);
    ancestors_note_row(txn, table, key, false);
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
    return merged_erase(txn, table, bytes_of(key), remember);
}

bool store_delete(struct txn *txn, enum table table, const struct key *key)
{
    ancestors_note_row(txn, table, key, true);
    if (txn->header.snapshots > 0)
        old_rows_keep(txn, table, key, true);
    return rows_erase(txn, table, key);
}

uint64_t store_count(struct txn *txn, enum table table)
{
    return merged_count(txn, table);
}

void scan_start(struct scan *scan, struct txn *txn, enum table table, const struct key *from,
                size_t fixed)
{
    *scan = (struct scan){.txn = txn, .table = table};
    if (from)
        scan->key = *from;
    scan->prefix_length = key_prefix_length(&scan->key, fixed);
}

/* Makes the row in that direction the scan's own, if one lies within the scan. */
static bool move(struct scan *scan, enum direction direction)
{
    struct bytes key = bytes_of(&scan->key);
    if (!merged_seek(scan->txn, scan->table, direction, scan->prefix_length, &key, &scan->packed) ||
        key.length >= KEY_LENGTH_MAX)
        return false;
    memcpy(scan->key.bytes, key.data, key.length);
    scan->key.bytes[key.length] = '\0';
    scan->key.length = key.length;
    return true;
}

void scan_start_before(struct scan *scan, struct txn *txn, enum table table, const struct key *from,
                       size_t fixed)
{
    scan_start(scan, txn, table, from, fixed);
    move(scan, AT_OR_BEFORE);
}

/* The ticket tells how many pages the forest had let go of before it looked for the row. */
bool scan_next(struct scan *scan)
{
    uint64_t ticket = scan->txn->forest.pinned + 1;
    bool found = scan->prefix_length > 0 && old_rows_are_meant(scan->table, &scan->key)
                     ? old_rows_next(scan)
                     : move(scan, scan->ticket != 0 ? AFTER : AT_OR_AFTER);
    if (found)
        scan->ticket = ticket;
    return found;
}

bool scan_next_intact(struct scan *scan)
{
    struct txn *txn = scan->txn;
    const struct bookmark *next = &txn->forest.after_fault;
    bool undamaged = txn->damage.message[0] == '\0';
    for (uint64_t unreadable = txn->unreadable; !scan_next(scan);) {
        if (txn->unreadable == unreadable || txn->unreadable_code != -E_DAMAGED)
            return false;
        txn->unreadable = unreadable;
        if (undamaged)
            txn->damage.message[0] = '\0';
        if (next->tree != tree_of(scan->table) || next->length >= KEY_LENGTH_MAX)
            return false;
        memcpy(scan->key.bytes, next->key, scan->key.length = next->length);
        scan->ticket = next->piece; /* a row whose first pieces are lost is passed over too */
    }
    return true;
}

void scan_row(struct scan *scan, struct arena *arena, void *row)
{
    bool pinned = scan->txn->forest.pinned + 1 - scan->ticket < FOREST_PINS;
    if (!pinned && scan->prefix_length > 0)
        store_get(scan->txn, scan->table, &scan->key, arena, row);
    else if (pinned || rows_find(scan->txn, scan->table, &scan->key, &scan->packed))
        unpack(scan->txn, scan->table, &scan->key, scan->packed, arena, row);
    else
        schema_clear(tables[scan->table].row(), row);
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
    history_memos_clear(txn);
    ancestors_note_position(txn);
    txn->growth = 0;
    txn->undo_header = txn->header;
    txn->effects.time = time;
    txn->effects.cramps = txn->effects.adds_to_cramped = false;
    g_array_set_size(txn->effects.touches, 0);
    g_array_set_size(txn->effects.chunks, 0);
    g_array_set_size(txn->effects.revisions, 0);
    g_array_set_size(txn->effects.charges, 0);
    g_array_set_size(txn->effects.postings, 0);
    g_array_set_size(txn->effects.spent, 0);
    g_array_set_size(txn->effects.extents, 0);
    g_array_set_size(txn->effects.conflicts, 0);
}

void store_undo(struct txn *txn)
{
    char *end = txn->undo->str + txn->undo->len;
    while (end > txn->undo->str && txn->failure == 0) {
        struct undo_step step;
        end -= sizeof step;
        memcpy(&step, end, sizeof step);
        end -= step.key_length;
        struct bytes key = {(const uint8_t *)end, step.key_length};
        end -= step.value_length;
        struct bytes value = {(const uint8_t *)end, step.value_length};
        if (step.existed)
            merged_put(txn, step.table, key, value, NULL);
        else
            merged_erase(txn, step.table, key, NULL);
    }
    g_string_truncate(txn->undo, 0);
    history_memos_clear(txn);
    txn->growth = 0;
    txn->header = txn->undo_header;
    ancestors_note_position(txn);
    txn->effects.cramps = txn->effects.adds_to_cramped = false;
    g_array_set_size(txn->effects.chunks, 0);
    g_array_set_size(txn->effects.revisions, 0);
    g_array_set_size(txn->effects.charges, 0);
    g_array_set_size(txn->effects.postings, 0);
    g_array_set_size(txn->effects.spent, 0);
    g_array_set_size(txn->effects.extents, 0);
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
