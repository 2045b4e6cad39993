/* Keeps etcd small: deletes old batches, and has etcd discard old revisions. */
#pragma once

#include "master/log/etcd/peers.h"

/* The position before which batches may go, for a log that runs from `tail` to `head` and should
 * weigh `size`. `needed` is the lowest position of a standby that is running. */
uint64_t trimmer_plan(const struct log_point *tail, const struct log_point *head, uint64_t needed,
                      uint64_t size);

/* Returns when the term ends. */
void trimmer_run(struct peers *peers, const struct replication_settings *settings);
