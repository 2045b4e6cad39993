/* Sending operations exactly once: request ids, retries, and what follows when a caller stops
 * waiting for one. */
#pragma once

#include "fuse/client/session/session.h"

struct change {
    struct op *ops;
    size_t ops_count;
    uint64_t session; /* the one that they make sense in */
    bool behind, prompt;
    size_t leading; /* so many at the front get their ids after the others, which have been noted */
    const char **receipts; /* for its commits */
    size_t receipts_count;
    /* Out: */
    struct change_reply reply;
};

/* 0 means that `reply` has a result for each operation; the cache has not been told of them. */
int change_send(struct session *session, const struct caller *caller, struct change *change,
                struct arena *arena);

/* A new inode number that is good for the current session. */
int change_take_ino(struct session *session, const struct caller *caller, uint64_t *ino);

/* Waits until no operation that was given up can still be applied. */
int changes_await_settled(struct session *session, const struct caller *caller);
