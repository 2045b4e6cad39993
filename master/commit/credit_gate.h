/* The part of credit that `apply` cannot decide: what the chunkservers have room for, and who must
 * give credit back first. The committer takes each operation through it. credit.def has the rules.
 *
 * Only credit_gate_wait and credit_gate_leave may be called outside the committer's transaction. */
#pragma once

#include "master/chunks/cluster/room.h"
#include "master/leases/credit_recalls.h"

struct credit_gate;

/* One request's standing at the gate. Zero it first, and end it with credit_gate_leave. */
struct credit_wait {
    bool waiting;
    struct credit_claim claim;
    struct room_need lacking; /* if it has any bytes, those that the cluster had no room for */
    uint64_t promised;        /* to all sessions, when it last lacked room */
    uint64_t since_ms;        /* when it first did */
    bool behind;              /* they include those of a session that came first */
};

/* `position` is the log's. */
struct credit_gate *credit_gate_new(uint64_t position, struct sessions *sessions,
                                    struct cluster *cluster);
void credit_gate_free(struct credit_gate *gate);

void credit_gate_begin_group(struct credit_gate *gate, struct txn *txn, bool store_nearly_full);
void credit_gate_end_group(struct credit_gate *gate); /* once it is durable */

/* Whether the operation stores bytes that were accepted on credit, and so may use the store's
 * reserve. */
bool credit_gate_is_prepaid(struct credit_gate *gate, const struct log_record *record);

/* Before `apply`: fills in the terms, or a refusal. False if the operation must wait instead. */
bool credit_gate_prepare(struct credit_gate *gate, struct credit_wait *wait,
                         struct log_record *record, struct arena *arena);
/* After `apply`. False if the operation must be undone, and wait. One that is `behind` never does:
 * the credit in its way may be waiting for a lease that only this operation will free. */
bool credit_gate_admit(struct credit_gate *gate, struct credit_wait *wait,
                       const struct log_record *record, const struct result *result, bool behind);
/* The operation that was admitted last stays. */
void credit_gate_pass(struct credit_gate *gate, struct credit_wait *wait,
                      const struct log_record *record, const struct result *result);

/* 0 when it is worth another try, for which `refusal` may have been set. Else -E_BUSY. */
int credit_gate_wait(struct credit_gate *gate, struct credit_wait *wait, uint64_t until_ms,
                     struct result *refusal, struct error *error);
void credit_gate_leave(struct credit_gate *gate, struct credit_wait *wait);
