/* The locks of one file in memory: a GArray of struct file_lock, under the rules of the master's
 * table. Plain functions. */
#pragma once

#include "common/wire/lock_rules.h"

/* A lock of another owner that is in the way, or NULL. */
const struct file_lock *lock_list_find_conflict(const GArray *list, const struct file_lock *wanted);
/* Gives the owner exactly `wanted` over its range, which adds at most two entries. Returns how many
 * locks the owner has then. */
uint64_t lock_list_set(GArray *list, struct file_lock wanted);
/* `held` has one owner's locks from before a request that may have been granted. Returns a new list
 * of the locks and unlocks that take back whatever that request has added. */
GArray *lock_list_undo(const GArray *held, const struct file_lock *request);
