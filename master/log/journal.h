/* Makes applied operations durable, and knows whether that is possible.
 *
 * This is the one interface to the log. A single master's is the store's redo file. With several, a
 * batch is appended to the shared log in etcd, and the store prepares it meanwhile. Then:
 *
 * 1. A batch becomes visible, and is acknowledged, only once both etcd and the leader's disk have
 *    it. If the append fails, the term ends, and the prepared commit is abandoned.
 * 2. After a crash, the store's last prepared commit is unsettled (master/store/unsettled.h). It is
 *    kept if the shared log has it, or if the store leaves etcd. Otherwise the store catches up
 *    without it. So a store that follows the log has nothing that the log lacks.
 * 3. The first batch of a term is a lone tick. So if etcd never took a commit that follows position
 *    P, then the log has no change at P + 1.
 * 4. By 3, a store has every change up to its unsettled_position. By 1, the position of the leader
 *    that acknowledged a change reaches into that change's batch. So the store with the highest has
 *    every acknowledged change, and can stand in for an etcd that is lost. */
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
bool journal_awaits_tick(const struct journal *journal); /* as a batch of its own; see 3 */

/* The rest is thread-safe. */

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
