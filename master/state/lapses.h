/* What is remembered of a lapsed session, so that its mount can go on as if it had never been away.
 *
 * 1. At the lapse its locks move to TABLE_LAPSED_LOCKS, where they are in nobody's way. Each of
 *    their inodes gets a row in TABLE_LAPSES, and so does each orphan that it may have open.
 * 2. Its locks on an inode are forfeit once the file's bytes or size have changed, or a lock has
 *    been granted that one of them would have refused, or that F_GETLK would have found it by.
 *    Programs such as qemu exclude each other with shared locks and F_GETLK alone.
 * 3. So locks that are not forfeit conflict with none that is held, nor with other such locks.
 * 4. The rows go when the locks are reclaimed, the inode is destroyed, or the session is evicted or
 *    forgotten. */
#pragma once

#include "master/state/apply.h"

/* Before the session's locks are dropped. */
void lapses_record(struct apply *apply, const struct op_end_session *op);
void lapses_note_grant(struct txn *txn, uint64_t ino, const struct file_lock *granted);

/* Whether a session that lapsed within the last `grace_ms` may want the inode. */
bool lapses_keep(struct txn *txn, uint64_t ino, uint64_t grace_ms);

void lapses_drop_of_session(struct txn *txn, uint64_t session);
void lapses_drop_of_inode(struct txn *txn, uint64_t ino);

/* The file has been changed by the session's own synced writes, which forfeits nothing. */
void lapses_note_replay(struct txn *txn, const struct attr *before, uint64_t session);
