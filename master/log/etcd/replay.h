/* The records of one commit, as the leader collects them and as a standby applies them. */
#pragma once

#include "master/store/store.h"

/* Where the store is in its history. The weight is left 0. */
struct log_point replay_point(struct txn *txn);
int replay_read_point(struct store *store, struct log_point *point, struct error *error);
bool replay_same_point(const struct log_point *a, const struct log_point *b);

/* Adds a record that was logged to `records`, and returns the batch's new checksum. */
uint64_t replay_collect(GString *records, uint64_t checksum, const struct log_record *record,
                        const struct result *result);

/* Applies the first of `rest`, and takes it off. False if that is no record. */
bool replay_first(struct txn *txn, struct bytes *rest, uint64_t *checksum);
/* Applies a whole batch. -EXDEV if it does not follow from this store's history, and -EBADMSG if
 * it does not come out as it did on the leader. The transaction must then be abandoned. */
int replay_apply(struct txn *txn, const struct log_batch *batch, struct error *error);
