/* Changing whole tables, in a write transaction. store_undo takes none of this back. */
#pragma once

#include "master/store/store.h"

void bulk_clear(struct txn *txn, enum table table);
/* Adds a row as a scan has packed it. Keys must come in order. */
void bulk_append(struct txn *txn, enum table table, struct bytes key, struct bytes value);
/* Rewrites a row, as snapshots see it too. */
void bulk_rewrite(struct txn *txn, enum table table, const struct key *key,
                  const struct schema *schema, const void *row);
/* Makes the header that has been loaded the transaction's own. False if there is none. */
bool bulk_adopt_header(struct txn *txn);
