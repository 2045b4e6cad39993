/* Sending operations exactly once: request ids, retries, and what follows when a caller stops
 * waiting for one. */
#pragma once

#include "fuse/client/recall.h"

struct handle;
struct node;

struct changes {
    uint64_t last_seq;
    GQueue in_flight; /* oldest first */
    /* An operation below this seq was given up with its outcome unknown, and may still be applied.
     * No lease is trusted until the master has a floor this high. 0 if there is none. */
    uint64_t unsettled_below;
    bool settling;
    uint64_t next_ino, end_ino; /* reserved for this session */
    uint32_t last_reserved;     /* how many */
};

struct change {
    struct op *ops;
    size_t ops_count;
    uint64_t session; /* the one that they make sense in */
    bool behind;
    /* Out: */
    struct ticket ticket;
    struct change_reply reply;
};

/* 0 means that `reply` has a result for each operation; the cache has not been told of them.
 * A renewal of credit may go along. */
int change_send(struct client *client, const struct caller *caller, struct change *change,
                struct arena *arena);

struct change_options {
    uint64_t session;           /* fail with -E_SESSION_ENDED rather than move on to a new one */
    const struct handle *guard; /* fail if it has lost a lock or data */
};

/* Sends one operation, after all that were applied ahead of the master, and brings the cache up to
 * date with it. Returns the operation's own error too. `options` may be NULL. */
int change_run(struct client *client, const struct caller *caller, struct op *op,
               const struct change_options *options, struct arena *arena, struct result *result);

/* For an operation that acts on what is committed: first commits what was written to the node,
 * which must be pinned. `guard`, and `number` for the result's, may be NULL. */
int change_run_after_writes(struct client *client, const struct caller *caller, struct node *node,
                            const struct handle *guard, struct op *op, uint64_t *number);

/* A new inode number that is good for the current session. */
int change_take_ino(struct client *client, const struct caller *caller, uint64_t *ino);

/* Waits until no operation that was given up can still be applied. */
int changes_await_settled(struct client *client, const struct caller *caller);

void changes_restart(struct client *client); /* the session is over */
