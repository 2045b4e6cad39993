/* Group commit. A caller queues its batch; if nobody is committing, it applies all that wait in one
 * transaction itself. So a lone request changes no threads. Thread-safe. */
#pragma once

#include "common/base/metrics.h"
#include "master/chunks/cluster/cluster.h"
#include "master/chunks/cluster/stretches.h"
#include "master/commit/extent_log.h"
#include "master/leases/sessions.h"
#include "master/log/journal.h"

enum {
    REQUEST_WAIT_MS = 2000
}; /* how long a request waits for others before it is BUSY */

struct batch {
    const struct change_request *request; /* well-formed; session 0 for the master's own */
    struct arena *arena;
    /* One for each operation. An error that is set beforehand becomes the operation's result,
     * unless it already has one. */
    struct result *results;
    /* May be NULL. Each operation's place in the log, or 0 if it did not run this time. */
    uint64_t *positions;
    const struct warrant *warrant; /* that each operation must keep within */
    bool of_request;               /* and not of one of the master's own threads */
};

struct commit_counters {
    struct counter operations;
    struct histogram commits;
};

/* The arguments must outlive the result. For `waits_max`, see committer_begin_wait; 0 is any. */
struct committer *committer_new(struct journal *journal, struct sessions *sessions,
                                struct cluster *cluster, unsigned waits_max);
void committer_free(struct committer *committer);

/* 0 once every operation has its result, durably. After an error, the first few may have theirs. */
int committer_submit(struct committer *committer, const struct batch *batch, uint64_t until_ms,
                     struct error *error);

/* The same in steps, for a request that must not wait for leases in its thread. committer_advance
 * returns -EINPROGRESS instead: call it again once it may advance, or at `until_ms`. The submission
 * is in the batch's arena, and one thread at a time may use it. */
struct submission *committer_begin(struct committer *committer, const struct batch *batch,
                                   struct error *error);
int committer_advance(struct submission *submission, uint64_t until_ms);
bool committer_may_advance(struct submission *submission);
void committer_end(struct submission *submission);

/* Around any other long wait of a request. Only so many may hold a thread for one, or none would be
 * left for the requests that they wait for. The rest get 0 for `until_ms`, and so end as BUSY. */
uint64_t committer_begin_wait(struct committer *committer, uint64_t until_ms);
void committer_end_wait(struct committer *committer);

/* Applies an operation of the master's own, and returns its error once it is durable; -E_BUSY,
 * -ENOSPC or -EIO if it could not be applied. `result` may be NULL, and points into `arena`.
 *
 * The calling thread may be the one that commits, so it must not hold the cluster's lock. */
int committer_apply(struct committer *committer, const struct op *op, struct arena *arena,
                    struct result *result, struct error *error);

/* The same on behalf of a request, whose warrant is checked as the operation is applied. */
int committer_apply_as(struct committer *committer, const struct warrant *warrant,
                       const struct op *op, struct arena *arena, struct result *result,
                       struct error *error);

/* To be called several times a second: passes over lock waiters that have missed their turns. */
void committer_tend_locks(struct committer *committer);

struct extent_log *committer_extent_log(const struct committer *committer);
struct stretches *committer_stretches(const struct committer *committer);
const struct commit_counters *committer_counters(const struct committer *committer);
