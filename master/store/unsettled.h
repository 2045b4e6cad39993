/* A commit that was prepared when the master last stopped, and of which only the shared log can
 * tell whether it has happened. Until it is settled, no transaction sees it, the store has no
 * upkeep, and `redo` keeps it. Any commit drops it, so only what replaces it may be committed. */
#pragma once

#include "master/store/store.h"

bool unsettled_exists(const struct store *store);

/* The position to tell an administrator who has lost etcd: an unsettled commit counts as one
 * record. master/log/journal.h says why the store with the highest has every acknowledged change.
 */
uint64_t unsettled_position(struct txn *txn);

/* A write transaction that shows the store as it would be with that commit. For store_end. */
int unsettled_preview(struct store *store, struct txn **txn, struct error *error);

/* These write nothing, so the next start may find the commit unsettled again. Without one, they
 * do nothing. */
void unsettled_keep(struct store *store);
void unsettled_drop(struct store *store);
