/* A file whose locks this mount grants by itself: see docs/internals/locks.md.
 *
 *   NONE -> ASKED -> HELD -> RETURNING -> NONE
 *
 * 1. Lock operations go to the master only in NONE, but for the one that asks. None of them is
 *    under way, or may still be applied, when that is sent.
 * 2. The list changes only in HELD, and only while the session can be trusted.
 * 3. Whenever it is not known whether the master has made a delegation, it is returned. */
#pragma once

#include "fuse/client/locks/locks.h"

struct lock_file;

struct delegation {
    enum {
        DELEGATION_NONE,
        DELEGATION_ASKED,
        DELEGATION_HELD,
        DELEGATION_RETURNING,
    } state;
    GArray *list;                     /* see lock_list.h; NULL in NONE */
    GList link;                       /* in the part's `delegated`, in HELD */
    struct delegation_record *record; /* see mirror.h; NULL in NONE */
    uint64_t used_ms;
    uint32_t streak;         /* of unlocks, with no long pause between them */
    uint64_t quiet_until_ms; /* somebody else has wanted the locks, so none is asked for */
    struct event recall;     /* to be answered after the return; its `ino` is 0 if there is none */
    uint64_t recall_session, recall_term;
};

enum {
    DELEGATION_USABLE = 1
};

/* Waits until there is a session, and a call can be decided here, which is DELEGATION_USABLE, or
 * else at the master. That holds until the mutex is dropped. */
int delegation_await(struct locks *locks, const struct caller *caller, struct lock_file *file);

/* Decides it as the master would, with `*count` for the result's `number`. -EINPROGRESS if it is
 * one for the master after all. */
int delegation_apply(struct locks *locks, struct lock_file *file, const struct op_lock *op,
                     uint64_t *count);

/* Whether this unlock is to ask for a delegation. delegation_settle must follow then. */
bool delegation_ask(struct locks *locks, struct lock_file *file);
/* `result` is NULL unless the unlock has succeeded, in the session that there is now. */
void delegation_settle(struct locks *locks, struct lock_file *file, const struct result *result);

void delegation_end(struct locks *locks, struct lock_file *file);  /* in the background, if held */
void delegation_lose(struct locks *locks, struct lock_file *file); /* the locks in its list */
void delegations_tick(struct locks *locks);
void delegations_abandon(struct locks *locks); /* once no job runs */
