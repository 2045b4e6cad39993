/* One term as the leader: its lease, and its appends to the shared log. Thread-safe. */
#pragma once

#include "master/log/etcd/shared_log.h"
#include "master/store/store.h"

struct leadership;

/* After the claim `own`, which was sent at `claimed_ms`. Renews the lease from now on. */
struct leadership *leadership_begin(struct etcd *etcd, const struct log_leader *own,
                                    const struct log_point *head, uint64_t claimed_ms);
/* For good: nothing is served or appended from now on. Only the first call counts. `successor`
 * may be NULL. */
void leadership_end(struct leadership *leadership, const char *reason, const char *successor);
/* After the end: tries to tell etcd, so that no standby has to wait the lease out. */
void leadership_resign(struct leadership *leadership);
void leadership_free(struct leadership *leadership); /* after leadership_resign */

/* Sleeps for so long, or until the end. False once it has ended. */
bool leadership_rest(struct leadership *leadership, uint64_t duration_ms);

/* 0 if no other master can have led since the term began; or else -E_BUSY. */
int leadership_check(struct leadership *leadership, struct error *error);

const struct log_leader *leadership_claim(const struct leadership *leadership);
struct log_point leadership_head(struct leadership *leadership);

/* For the one thread that commits: start a batch, add each record that is logged, and append them
 * before the store commits; it prepares meanwhile. -E_BUSY ends the term, and leaves the outcome to
 * the next one. */
void leadership_start_batch(struct leadership *leadership);
void leadership_add(struct leadership *leadership, const struct log_record *record,
                    const struct result *result);
int leadership_append(struct leadership *leadership, struct txn *txn, struct error *error);
