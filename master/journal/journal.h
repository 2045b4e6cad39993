/* Makes applied operations durable, and knows whether that is possible.
 *
 * Between journal_begin and journal_commit, the records past the journal's position in TABLE_LOG
 * are exactly what another store must replay. A shared log is to be appended to in journal_commit,
 * before the store commits. */
#pragma once

#include "master/store/store.h"

struct journal;

/* `reserve` is how many bytes of the store's disk are kept for operations that delete. */
int journal_open(struct store *store, uint64_t reserve, struct journal **journal,
                 struct error *error);
void journal_free(struct journal *journal);

/* One thread at a time, and both on that thread. */
int journal_begin(struct journal *journal, struct txn **txn, bool *nearly_full,
                  struct error *error);
int journal_commit(struct journal *journal, struct txn *txn, struct error *error);

/* Thread-safe; as master_position and master_check_writable. */
uint64_t journal_position(struct journal *journal);
int journal_check_writable(struct journal *journal, struct error *error);

#define JOURNAL_NEARLY_FULL "the disk of the master's store is nearly full; deleting still works"
