/* How two locks stand to each other. An owner is (session, owner, flock). */
#pragma once

#include "common/wire/messages.h"

static inline bool lock_same_owner(const struct file_lock *a, const struct file_lock *b)
{
    return a->session == b->session && a->owner == b->owner && a->flock == b->flock;
}

static inline bool lock_overlaps(const struct file_lock *a, const struct file_lock *b)
{
    return a->flock == b->flock && (a->flock || (a->start <= b->last && b->start <= a->last));
}

/* Neither may be of LOCK_TYPE_NONE. */
static inline bool lock_conflicts(const struct file_lock *a, const struct file_lock *b)
{
    return !lock_same_owner(a, b) && lock_overlaps(a, b) &&
           (a->type == LOCK_TYPE_EXCLUSIVE || b->type == LOCK_TYPE_EXCLUSIVE);
}
