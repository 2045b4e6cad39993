/* The one function that changes the store. It has no clock, socket or randomness, and calls
 * no higher layer: what leases and the census must be told is left in the transaction's effects.
 *
 * To add an operation: declare its message, add a field to `op` in change.def and a line to
 * operations.def here, and write apply_NAME. Confined tokens are refused it until guard.c
 * and common/auth/permissions.c know it. */
#pragma once

#include "master/store/store.h"

/* What an operation is given. If it returns an error, all that it wrote is undone. */
struct apply {
    struct txn *txn;
    struct arena *arena;
    uint64_t session;             /* 0 for the master's own */
    struct timespec now;          /* for the times of inodes: the sender's clock */
    struct timespec master_time;  /* for other times that are only shown */
    struct timespec cluster_time; /* for whatever runs out */
    struct result *result;        /* for `number` and `other` */
    struct error *error;
    struct log_record *logged;     /* for `notes` */
    const struct warrant *warrant; /* of whoever asked; see guard.h */
    bool unseen;                   /* the result shows no inode */
    bool mirroring;                /* it copies a mirror's source, so no flag protects anything */
    bool replaying; /* what it commits was reported as durable, so no flag or quota refuses it */
};

enum operation_trait {
    OPERATION_INTERNAL = 1, /* no request may carry it */
    OPERATION_GROWS = 2,    /* refused while the store's disk is nearly full */
    OPERATION_AWAITS = 4,   /* the master's own, but it recalls exclusive leases on what it reads */
};

#define OPERATION(name, message, traits) int apply_##name(struct apply *, const struct message *);
#include "master/state/operations.def"

/* How many operations `op` holds, which should be 1, and their traits. */
unsigned apply_classify(const struct op *op, unsigned *traits);

/* Runs one record, stores its result and appends it to the log. The result points into `arena`.
 * False if the record changed nothing and was not logged: a repeat, one from a session that is
 * over, or a failed operation of the master's own. store_undo takes all of it back. */
bool apply_record(struct txn *txn, const struct log_record *record, struct arena *arena,
                  struct result *result);
