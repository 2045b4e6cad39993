#include "master/store/bulk.h"

#include "common/base/log.h"
#include "master/store/ancestors.h"
#include "master/store/format1.h"
#include "master/store/health_private.h"
#include "master/store/merged.h"
#include "master/store/stored.h"
#include "master/store/transaction.h"
#include "master/store/tree/walk.h"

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

bool bulk_drop_damaged_log(struct txn *txn)
{
    struct health *health = txn->store->health;
    pthread_mutex_lock(&health->mutex);
    bool drop = health->log_is_damaged && txn->store->alone;
    health->log_is_damaged = false;
    pthread_mutex_unlock(&health->mutex);
    if (!drop)
        return false;
    log_warning("the store's log of past changes is damaged, and has been dropped");
    bulk_clear_log(txn);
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
