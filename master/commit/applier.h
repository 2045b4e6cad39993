/* Applies a group of batches in one transaction, and commits it. One thread at a time. */
#pragma once

#include "master/commit/committer.h"
#include "master/commit/credit_gate.h"
#include "master/commit/tail_gate.h"
#include "master/leases/leases.h"

/* How far a batch has got. */
struct progress {
    const struct batch *batch;
    size_t done; /* operations that have their results */
    /* What the next one waits for, if it does: */
    struct claim claim;
    struct credit_wait credit;
    struct error *error;
    int code;
};

struct applier {
    /* These never change, and any thread may use them as their own headers allow. */
    struct journal *journal;
    struct sessions *sessions;
    struct cluster *cluster;
    struct commit_counters counters;
    struct extent_log *extent_log;
    struct stretches *stretches;
    struct lock_waits *lock_waits;
    struct credit_gate *gate;

    /* Of the group that is being applied: */
    struct tail_gate tail_gate;
    struct txn *txn;
    struct timespec time;
    uint64_t cluster_ms;
    uint64_t floor; /* for the records of the current batch */
    bool nearly_full;
    GArray *chunks;         /* that the group has changed */
    GPtrArray *session_ops; /* struct op: those of the group that open or end a session */
    bool new_orphans, replayed;
    bool cramped; /* a mount may hold a directory that is now near a quota */
};

/* `applier` is zeroed. */
void applier_init(struct applier *applier, struct journal *journal, struct sessions *sessions,
                  struct cluster *cluster);
void applier_clear(struct applier *applier);

/* Takes each struct progress of `group` as far as it can go without waiting. After 0, the results
 * so far are durable; an error is that of the whole group. */
int applier_commit(struct applier *applier, const GQueue *group, struct error *error);
