/* How two locks stand to each other. An owner is (session, owner, flock). */
#pragma once

#include "common/wire/messages.h"

enum {
    DELEGATED_LOCKS_MAX = 1024 /* on one inode */
};

static inline bool lock_same_owner(const struct file_lock *a, const struct file_lock *b)
{
    return a->session == b->session && a->owner == b->owner && a->flock == b->flock;
}

static inline bool lock_overlaps(const struct file_lock *a, const struct file_lock *b)
{
    if (a->delegated || b->delegated)
        return true;
    return a->flock == b->flock && (a->flock || (a->start <= b->last && b->start <= a->last));
}

/* A request as it is stored: a flock has the whole range. */
static inline struct file_lock lock_for(uint64_t session, struct file_lock lock)
{
    lock.session = session;
    lock.delegated = false;
    if (lock.flock) {
        lock.start = 0;
        lock.last = INT64_MAX;
    }
    return lock;
}

/* Neither may be of LOCK_TYPE_NONE. */
static inline bool lock_conflicts(const struct file_lock *a, const struct file_lock *b)
{
    return !lock_same_owner(a, b) && lock_overlaps(a, b) &&
           (a->type == LOCK_TYPE_EXCLUSIVE || b->type == LOCK_TYPE_EXCLUSIVE);
}
