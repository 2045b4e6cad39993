/* What the files of the store share, and nobody else sees. */
#pragma once

#include <lmdb.h>
#include <pthread.h>

#include "master/store/redo.h"

struct txn {
    struct store *store;
    MDB_txn *lmdb;
    struct recent_view recent; /* empty if LMDB's transaction has it all */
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
    bool folded;                       /* see merged.h */
    bool short_of_space;               /* so nothing is put off that may find no room later */
    struct store_header stored_header; /* as it was at the start */
    struct store_header undo_header;
    GString *undo;   /* for each write: the old value, the key, and a struct undo_step */
    GString *packed; /* the row being written */
    struct effects effects;
};

struct store {
    MDB_env *env;
    MDB_dbi tables[TABLE_COUNT];

    pthread_mutex_t write_lock; /* guards the next three */
    struct txn writer;
    struct redo *redo;
    uint64_t claimed; /* bytes of the data file that have disk space */

    pthread_mutex_t publish_lock; /* guards the rest, which only the writer changes */
    struct recent_view published; /* durable */
    uint64_t generation;          /* the commit of LMDB's that those rows lie on */
};

enum {
    CLAIM_STEP = 4 << 20 /* see store_keep_reserve */
};

const char *store_folder(const struct store *store);
uint64_t store_disk_room(const struct store *store);

/* The bytes that the first so many numbers of a key take. */
size_t key_prefix_length(const struct key *key, size_t numbers);
