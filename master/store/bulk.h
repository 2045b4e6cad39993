/* Changing whole tables, in a write transaction. store_undo takes none of this back. */
#pragma once

#include "master/store/store.h"

enum {
    LOG_ROW_OVERHEAD = 16 /* what a record adds to the header's `log_bytes` beyond its length */
};

/* Begins a write transaction in which the store has no rows, not even its header, however damaged
 * it is. `*cluster` becomes the one that it belongs to. */
struct txn *bulk_begin_empty(struct store *store, uint64_t *cluster);
/* Makes the header that has been loaded the transaction's own. False if there is none. */
bool bulk_adopt_header(struct txn *txn);
/* As store_commit. What was damaged in the store has gone with its rows. */
int bulk_commit(struct txn *txn, struct error *error);

void bulk_clear(struct txn *txn, enum table table);
void bulk_clear_log(struct txn *txn); /* and notes that in the header */
/* The same if the log is damaged, and this master is the only one. Every change adds to the log and
 * trims it, and only `gfsfs watch` and the metalog read it. For them, the latest records are kept
 * if they can be read. Returns whether it did. */
bool bulk_drop_damaged_log(struct txn *txn);
/* Adds a row as a scan has packed it. Keys in order make the fullest pages. */
void bulk_append(struct txn *txn, enum table table, struct bytes key, struct bytes value);
/* Rewrites a row, as snapshots see it too. */
void bulk_rewrite(struct txn *txn, enum table table, const struct key *key,
                  const struct schema *schema, const void *row);
