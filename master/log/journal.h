/* Makes applied operations durable, and knows whether that is possible.
 *
 * This is the one interface to the log. A single master's is the store's redo file. With several, a
 * batch is appended to the shared log in etcd before the store commits it. The store's flush then
 * runs beside the next batch. */
#pragma once

#include "master/store/store.h"

struct journal;
struct leadership;

/* `reserve` is how many bytes of the store's disk are kept for operations that delete.
 * `leadership` is NULL for a single master. */
int journal_open(struct store *store, uint64_t reserve, struct leadership *leadership,
                 struct journal **journal, struct error *error);
void journal_free(struct journal *journal);

/* One thread at a time, and all on that thread. journal_add gets each record that is logged. */
int journal_begin(struct journal *journal, struct txn **txn, bool *nearly_full,
                  struct error *error);
void journal_add(struct journal *journal, const struct log_record *record,
                 const struct result *result);
int journal_commit(struct journal *journal, struct txn *txn, struct error *error);
uint64_t journal_log_kept(const struct journal *journal, struct txn *txn); /* for the next record */

/* The rest is thread-safe. */

/* Before a change or a position is acknowledged: waits until this master's own disk has all that is
 * committed, so that it can stand in for an etcd that is lost. */
void journal_flush(struct journal *journal);

/* The log position of the latest durable change. */
uint64_t journal_position(struct journal *journal);
/* The same without the ticks that have followed, which is all that an idle master logs. */
uint64_t journal_changed_position(struct journal *journal);
/* Has the store keep its log from that position on, as far as it has room. UINT64_MAX for none. */
void journal_keep_log(struct journal *journal, uint64_t position);

bool journal_is_shared(const struct journal *journal); /* with other masters */
/* False while one of several masters is without its lease, or has lost it for good. */
bool journal_leads(struct journal *journal);

/* 0, or -ENOSPC or -EIO with a sentence for `status` while the store refuses changes. */
int journal_check_writable(struct journal *journal, struct error *error);

#define JOURNAL_NEARLY_FULL "the disk of the master's store is nearly full; deleting still works"
