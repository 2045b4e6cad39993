/* What is wrong with a store, as its transactions and its upkeep have found. Thread-safe. */
#pragma once

#include "master/store/store.h"

#define STORE_DAMAGE_ADVICE                                                                        \
    "`gfsfs fsck` names the files. If the master cannot mend it from the metalog, use --recover, " \
    "or restore a backup"

/* 0, or -E_DAMAGED and a sentence that names a page. That lasts until a scrub has found none. */
int health_check_intact(struct store *store, struct error *error);
/* 0, or -EIO while a restart would not find its files. It is at most a second old. */
int health_check_whereabouts(struct store *store, struct error *error);
/* 0, or a sentence on why the store is still of format 1. */
int health_check_conversion(struct store *store, struct error *error);

struct store_figures {
    uint64_t file_bytes; /* of data.mdb */
    uint64_t used_bytes; /* of its pages that are in use */
    uint64_t scrubs;     /* that have been completed since it was opened */
    uint64_t mended;     /* pages that were bad on the disk, and have been written again */
    bool damaged;
    bool converting;
};

struct store_figures health_figures(struct store *store); /* at most a second old */

/* Reads every page of the transaction's instant from the file, and reports each bad one. */
void health_verify(struct txn *txn, void (*report)(void *context, const char *problem),
                   void *context);
