#include "master/store/bulk.h"

#include "master/store/private.h"

void bulk_clear(struct txn *txn, enum table table)
{
    txn->tickets[table] = 0;
    if (txn->cursors[table])
        mdb_cursor_close(txn->cursors[table]);
    txn->cursors[table] = NULL;
    if (txn->failure == 0)
        txn->failure = mdb_drop(txn->lmdb, txn->store->tables[table], 0);
}

void bulk_append(struct txn *txn, enum table table, struct bytes key, struct bytes value)
{
    txn->tickets[table] = 0;
    if (txn->failure == 0)
        txn->failure =
            mdb_put(txn->lmdb, txn->store->tables[table], &(MDB_val){key.length, (void *)key.data},
                    &(MDB_val){value.length, (void *)value.data}, MDB_APPEND);
}

bool bulk_adopt_header(struct txn *txn)
{
    bool found = store_get(txn, TABLE_HEADER, KEY(0), NULL, &txn->header);
    txn->stored_header = txn->header;
    store_begin_operation(txn, (struct timespec){0});
    return found;
}
