/* The steps of a transaction, for the files of the store. */
#pragma once

#include "master/store/private.h"

/* These two make a transaction that has no header yet. The writer's takes the write lock. */
struct txn *transaction_begin_reader(struct store *store);
struct txn *transaction_begin_writer(struct store *store);
int transaction_read_header(struct txn *txn, struct error *error); /* ends it on failure */

/* A redo_reader, whose context is the write transaction. */
void transaction_take_record(void *context, const struct recent_row *rows, size_t count);

/* Ends the write transaction. A draft may be kept only once it is durable. */
void transaction_end_writer(struct txn *txn, bool keep_draft);

/* With the write lock: whether the next start would find what is committed now. */
int transaction_check_whereabouts(struct store *store, struct error *error);
