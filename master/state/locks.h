/* The flock and fcntl locks in the store. An owner is (session, owner, flock); its locks on an
 * inode never overlap, and two of one type never adjoin. An inode whose locks are delegated has
 * one row, which conflicts with every lock: see docs/internals/locks.md. */
#pragma once

#include "master/store/store.h"

/* -EINVAL for an unknown type or a range that ends before it starts. */
int locks_check(const struct file_lock *lock, struct error *error);

/* Walks the locks of other owners that stand in the way of `wanted`, whose `session` is set. */
void locks_start_conflicts(struct scan *scan, struct txn *txn, uint64_t ino);
bool locks_next_conflict(struct scan *scan, const struct file_lock *wanted,
                         struct file_lock *conflict);

uint64_t locks_delegate(struct txn *txn, uint64_t ino); /* that session, or 0 */
bool locks_held_by_others(struct txn *txn, uint64_t ino, uint64_t session);

/* Gives the owner exactly `lock` over its range, whatever others hold. */
void locks_set(struct txn *txn, uint64_t ino, const struct file_lock *lock);

/* For an operation that has touched no inode yet. */
void locks_drop_of_session(struct txn *txn, uint64_t session);
void locks_drop_of_inode(struct txn *txn, uint64_t ino);
