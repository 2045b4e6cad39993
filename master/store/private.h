/* What the files of the store share, and nobody else sees. */
#pragma once

#include <pthread.h>

#include "master/store/history_memos.h"
#include "master/store/redo.h"
#include "master/store/whereabouts.h"

/* The trees of data.mdb. The first two are explained in conversion.c. */
enum {
    TREE_UNCONVERTED,
    TREE_SUPERSEDED,
    TREE_OF_TABLES, /* and so on, in the order of tables.def */
    TREE_COUNT = TREE_OF_TABLES + TABLE_COUNT
};

_Static_assert((int)TREE_COUNT <= (int)TREES_MAX && (int)KEY_LENGTH_MAX < (int)CELL_KEY_MAX,
               "the trees take every table and key");

struct txn {
    struct store *store;
    struct forest forest;
    struct format1_reader *format1; /* NULL unless the store is being converted */
    struct recent_view recent;
    struct store_header header;
    int failure;         /* the transaction can only be abandoned */
    struct error damage; /* its message is empty while there is none */
    uint64_t unreadable; /* how often that was a page that could not be read */
    int unreadable_code; /* of the last such page; with -E_DAMAGED, no later read does better */

    struct history_memo memos[HISTORY_MEMOS];

    /* Only in the write transaction: */
    bool writes;
    bool folded;                       /* see merged.h */
    bool prepared;                     /* `redo` has it, as a tentative record */
    bool short_of_space;               /* so nothing is put off that may find no room later */
    bool down_to_last_room;            /* see store_is_overdrawn */
    int64_t growth;                    /* likewise: by this operation, in bytes */
    struct store_header stored_header; /* as it was at the start */
    struct store_header undo_header;
    GString *undo;   /* for each write: the old value, the key, and a struct undo_step */
    GString *packed; /* the row being written */
    struct effects effects;
};

struct store {
    char *folder;
    bool alone; /* as in its settings */
    struct pager *pager;
    struct health *health;
    struct shortcuts *shortcuts; /* ancestors.c's */
    struct upkeep *upkeep;       /* may be NULL */

    _Atomic uint64_t time_offset, time_lag; /* cluster_time.c's */

    pthread_mutex_t write_lock; /* guards the next group, and the writer's part of the pager */
    struct txn writer;
    struct redo *redo;
    struct whereabouts whereabouts; /* of data.mdb */
    bool overwritten;               /* somebody has copied another store into that */

    pthread_mutex_t publish_lock; /* guards the rest, which only the writer changes */
    struct recent_view published; /* durable */
    struct version *version;      /* that those rows lie on; the store is one of its readers */
    struct format1 *format1;      /* the old file, while that version needs it */
};

static inline unsigned tree_of(enum table table)
{
    return TREE_OF_TABLES + (unsigned)table;
}

const char *store_folder(const struct store *store);

/* The bytes that the first so many numbers of a key take. */
size_t key_prefix_length(const struct key *key, size_t numbers);
