#include "master/store/bulk.h"

#include "common/base/log.h"
#include "master/store/ancestors.h"
#include "master/store/format1.h"
#include "master/store/health_private.h"
#include "master/store/merged.h"
#include "master/store/stored.h"
#include "master/store/transaction.h"
#include "master/store/tree/walk.h"

enum {
    LOG_TAIL_BYTES = 512 << 10
};

struct txn *bulk_begin_empty(struct store *store, uint64_t *cluster)
{
    struct txn *txn = transaction_begin_writer(store);
    merged_discard(txn);
    format1_reader_free(g_steal_pointer(&txn->format1));
    for (unsigned tree = 0; tree < TREE_COUNT; tree++)
        walk_clear(&txn->forest, tree);
    txn->header = (struct store_header){0};
    ancestors_note_position(txn);
    *cluster = store->pager->cluster;
    return txn;
}

bool bulk_adopt_header(struct txn *txn)
{
    bool found = store_get(txn, TABLE_HEADER, KEY(0), NULL, &txn->header);
    txn->stored_header = txn->header;
    store_begin_operation(txn, (struct timespec){0});
    return found;
}

int bulk_commit(struct txn *txn, struct error *error)
{
    struct store *store = txn->store;
    int code = store_commit(txn, error);
    if (code == 0)
        health_note_intact(store, health_sightings(store));
    return code;
}

void bulk_clear(struct txn *txn, enum table table)
{
    merged_fold(txn);
    stored_clear(txn, table);
}

void bulk_clear_log(struct txn *txn)
{
    bulk_clear(txn, TABLE_LOG);
    txn->header.log_first = txn->header.position + 1;
    txn->header.log_bytes = 0;
}

/* The latest records, newest first, as far back as they can be read. */
static GPtrArray *read_log_tail(struct txn *txn)
{
    GPtrArray *records = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
    size_t bytes = 0;
    for (uint64_t at = txn->header.position; bytes < LOG_TAIL_BYTES && at > 0; at--) {
        struct scan scan;
        scan_start(&scan, txn, TABLE_LOG, KEY(at), 1);
        if (!scan_next(&scan))
            break;
        g_ptr_array_add(records, g_bytes_new(scan.packed.data, scan.packed.length));
        bytes += scan.packed.length + LOG_ROW_OVERHEAD;
    }
    store_take_unreadable(txn, NULL);
    return records;
}

static bool is_log_damaged(struct store *store, bool forget)
{
    pthread_mutex_lock(&store->health->mutex);
    bool damaged = store->health->log_is_damaged;
    store->health->log_is_damaged = damaged && !forget;
    pthread_mutex_unlock(&store->health->mutex);
    return damaged;
}

bool bulk_drop_damaged_log(struct txn *txn)
{
    if (!txn->store->alone || !is_log_damaged(txn->store, false))
        return false;
    g_autoptr(GPtrArray) tail = read_log_tail(txn);
    is_log_damaged(txn->store, true);
    log_warning("the store's log of past changes is damaged, and has been dropped");
    bulk_clear_log(txn);
    txn->header.log_first -= tail->len;
    for (guint i = 0; i < tail->len; i++) {
        struct bytes record;
        record.data = g_bytes_get_data(tail->pdata[tail->len - 1 - i], &record.length);
        const struct key *key = KEY(txn->header.log_first + i);
        bulk_append(txn, TABLE_LOG, (struct bytes){key->bytes, key->length}, record);
        txn->header.log_bytes += record.length + LOG_ROW_OVERHEAD;
    }
    return true;
}

void bulk_append(struct txn *txn, enum table table, struct bytes key, struct bytes value)
{
    merged_fold(txn);
    stored_put(txn, table, key, value, false);
}

void bulk_rewrite(struct txn *txn, enum table table, const struct key *key,
                  const struct schema *schema, const void *row)
{
    g_string_truncate(txn->packed, 0);
    schema_pack(schema, row, txn->packed);
    bulk_append(txn, table, (struct bytes){key->bytes, key->length},
                (struct bytes){(const uint8_t *)txn->packed->str, txn->packed->len});
}
