/* What the files of the store share, and nobody else sees. */
#pragma once

#include <lmdb.h>

#include "master/store/store.h"

struct txn {
    struct store *store;
    MDB_txn *lmdb;
    struct store_header header;
    int failure;         /* LMDB's code; the transaction can only be abandoned */
    struct error damage; /* its message is empty while there is none */

    /* One cursor for each table. A scan may step it only while it holds the table's ticket, which
     * any other use of the cursor voids. */
    MDB_cursor *cursors[TABLE_COUNT];
    uint64_t tickets[TABLE_COUNT];
    uint64_t last_ticket;

    /* Only in the write transaction: */
    bool writes;
    struct store_header stored_header; /* as it was at the start */
    struct store_header undo_header;
    GString *undo;   /* for each write: the old value, the key, and a struct undo_step */
    GString *packed; /* the row being written */
    struct effects effects;
};

struct store {
    MDB_env *env;
    MDB_dbi tables[TABLE_COUNT];
    struct txn writer; /* guarded by LMDB's write lock, as is `claimed` */
    uint64_t claimed;  /* bytes of the data file that have disk space */
};
/* The bytes that the first so many numbers of a key take. */
size_t key_prefix_length(const struct key *key, size_t numbers);
