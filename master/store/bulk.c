#include "master/store/bulk.h"

#include "master/store/merged.h"

void bulk_clear(struct txn *txn, enum table table)
{
    merged_fold(txn);
    txn->tickets[table] = 0;
    if (txn->cursors[table])
        mdb_cursor_close(txn->cursors[table]);
    txn->cursors[table] = NULL;
    if (txn->failure == 0)
        txn->failure = mdb_drop(txn->lmdb, txn->store->tables[table], 0);
}

static void put(struct txn *txn, enum table table, struct bytes key, struct bytes value,
                unsigned flags)
{
    merged_fold(txn);
    txn->tickets[table] = 0;
    if (txn->failure == 0)
        txn->failure =
            mdb_put(txn->lmdb, txn->store->tables[table], &(MDB_val){key.length, (void *)key.data},
                    &(MDB_val){value.length, (void *)value.data}, flags);
}

void bulk_append(struct txn *txn, enum table table, struct bytes key, struct bytes value)
{
    put(txn, table, key, value, MDB_APPEND);
}

void bulk_rewrite(struct txn *txn, enum table table, const struct key *key,
                  const struct schema *schema, const void *row)
{
    g_string_truncate(txn->packed, 0);
    schema_pack(schema, row, txn->packed);
    put(txn, table, (struct bytes){key->bytes, key->length},
        (struct bytes){(const uint8_t *)txn->packed->str, txn->packed->len}, 0);
}

bool bulk_adopt_header(struct txn *txn)
{
    bool found = store_get(txn, TABLE_HEADER, KEY(0), NULL, &txn->header);
    txn->stored_header = txn->header;
    store_begin_operation(txn, (struct timespec){0});
    return found;
}
