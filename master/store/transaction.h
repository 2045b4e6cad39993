/* The steps of a transaction, for opening the store. */
#pragma once

#include "master/store/private.h"

/* Takes the write lock. The transaction is store->writer, and has no header yet. */
int transaction_begin_writer(struct store *store, struct error *error);
int transaction_read_header(struct txn *txn, struct error *error); /* ends it on failure */

/* Each of these ends the write transaction. A draft may be kept only once it is durable. */
void transaction_end_writer(struct txn *txn, bool keep_draft);
/* It must have changed something. `in_doubt`: `redo` may hold it, so it cannot be refused. */
int transaction_commit_to_lmdb(struct txn *txn, bool in_doubt, struct error *error);

uint64_t transaction_generation(struct store *store); /* the number of LMDB's last commit */
int transaction_error(struct error *error, int status, const char *doing); /* from LMDB's status */
