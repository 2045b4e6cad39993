#include "master/state/locks.h"

#include <inttypes.h>

#include "common/auth/warrant.h"
#include "common/wire/inode_numbers.h"
#include "common/wire/lock_rules.h"
#include "master/state/lapses.h"
#include "master/store/inodes.h"

enum {
    OWNER_LOCKS_MAX = 16384
}; /* on one inode: every lock operation reads them all */

int locks_check(const struct file_lock *lock, struct error *error)
{
    if (lock->type > LOCK_TYPE_EXCLUSIVE)
        return error_set(error, -EINVAL, "%u is not a type of lock", lock->type);
    if (!lock->flock && (lock->start > lock->last || lock->last > INT64_MAX))
        return error_set(error, -EINVAL, "the lock's range ends before it starts");
    return 0;
}

void locks_start_conflicts(struct scan *scan, struct txn *txn, uint64_t ino)
{
    scan_start(scan, txn, TABLE_LOCKS, KEY(ino), 1);
}

bool locks_next_conflict(struct scan *scan, const struct file_lock *wanted,
                         struct file_lock *conflict)
{
    while (wanted->type != LOCK_TYPE_NONE && scan_next(scan)) {
        scan_row(scan, NULL, conflict);
        if (lock_conflicts(conflict, wanted))
            return true;
    }
    return false;
}

bool locks_held_by_others(struct txn *txn, uint64_t ino, uint64_t session)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_LOCKS, KEY(ino), 1); scan_next(&scan);)
        if (key_number(&scan.key, 1) != session)
            return true;
    return false;
}

static void put(struct txn *txn, uint64_t ino, const struct file_lock *lock)
{
    store_put(txn, TABLE_LOCKS, KEY(ino, lock->session, lock->owner, lock->flock, lock->start),
              lock);
}

/* Gives the owner exactly `wanted` over its range. True if that changed anything. */
static bool replace_range(struct txn *txn, uint64_t ino, struct file_lock wanted)
{
    const uint64_t start = wanted.start;
    const uint64_t last = wanted.last;
    bool changed = wanted.type != LOCK_TYPE_NONE;
    struct scan scan;
    scan_start_before(&scan, txn, TABLE_LOCKS,
                      KEY(ino, wanted.session, wanted.owner, wanted.flock, start ? start - 1 : 0),
                      4);
    while (scan_next(&scan) && key_number(&scan.key, 4) <= last + 1) {
        struct file_lock old;
        scan_row(&scan, NULL, &old);
        if (old.type == wanted.type && old.last + 1 >= start) {
            store_delete(txn, TABLE_LOCKS, &scan.key);
            wanted.start = MIN(wanted.start, old.start);
            wanted.last = MAX(wanted.last, old.last);
        } else if (old.last >= start && old.start <= last) {
            store_delete(txn, TABLE_LOCKS, &scan.key);
            changed = true;
            struct file_lock head = old;
            struct file_lock tail = old;
            head.last = start - 1;
            tail.start = last + 1;
            if (old.start < start)
                put(txn, ino, &head);
            if (old.last > last)
                put(txn, ino, &tail);
        }
    }
    if (wanted.type != LOCK_TYPE_NONE)
        put(txn, ino, &wanted);
    return changed;
}

static void update_index(struct txn *txn, uint64_t ino, uint64_t session)
{
    struct scan scan;
    scan_start(&scan, txn, TABLE_LOCKS, KEY(ino, session), 2);
    if (scan_next(&scan))
        store_put(txn, TABLE_SESSION_LOCKS, KEY(session, ino), NULL);
    else
        store_delete(txn, TABLE_SESSION_LOCKS, KEY(session, ino));
}

void locks_set(struct txn *txn, uint64_t ino, const struct file_lock *lock)
{
    if (replace_range(txn, ino, *lock)) {
        store_touch(txn, ino)->locks_changed = true;
        update_index(txn, ino, lock->session);
    }
}

uint64_t locks_delegate(struct txn *txn, uint64_t ino)
{
    struct scan scan;
    struct file_lock first = {0};
    scan_start(&scan, txn, TABLE_LOCKS, KEY(ino), 1);
    if (scan_next(&scan))
        scan_row(&scan, NULL, &first);
    return first.delegated ? first.session : 0;
}

static bool has_rows(struct txn *txn, enum table table, uint64_t ino)
{
    struct scan scan;
    scan_start(&scan, txn, table, KEY(ino), 1);
    return scan_next(&scan);
}

/* The master checks each lock of a mapped user. A reader's locks must give way to writers, and a
 * lapsed session's must hear of every lock that is taken. */
static bool begin_delegation(struct apply *apply, uint64_t ino)
{
    if (warrant_is_read_only(apply->warrant) || warrant_is_squashed(apply->warrant) ||
        apply->unseen || has_rows(apply->txn, TABLE_LOCKS, ino) ||
        has_rows(apply->txn, TABLE_LAPSED_LOCKS, ino))
        return false;
    locks_set(apply->txn, ino,
              &(struct file_lock){.session = apply->session,
                                  .type = LOCK_TYPE_EXCLUSIVE,
                                  .last = INT64_MAX,
                                  .delegated = true});
    return true;
}

/* False if the session has none. */
static bool end_delegation(struct apply *apply, uint64_t ino)
{
    if (locks_delegate(apply->txn, ino) != apply->session)
        return false;
    locks_set(apply->txn, ino, &(struct file_lock){.session = apply->session, .last = INT64_MAX});
    return true;
}

static int grant(struct apply *apply, uint64_t ino, const struct file_lock *wanted)
{
    struct scan scan;
    struct file_lock conflict;
    locks_start_conflicts(&scan, apply->txn, ino);
    if (locks_next_conflict(&scan, wanted, &conflict))
        return error_set(apply->error, -EAGAIN, "process %u of session %016" PRIx64 " has a lock",
                         conflict.pid, conflict.session);
    locks_set(apply->txn, ino, wanted);
    if (wanted->type != LOCK_TYPE_NONE)
        lapses_note_grant(apply->txn, ino, wanted);
    return 0;
}

int apply_return_locks(struct apply *apply, const struct op_return_locks *op)
{
    if (op->locks_count > DELEGATED_LOCKS_MAX)
        return error_set(apply->error, -EINVAL, "locks: there are at most %d", DELEGATED_LOCKS_MAX);
    bool ended = end_delegation(apply, op->ino);
    int code = 0;
    for (size_t i = 0; ended && code == 0 && i < op->locks_count; i++) {
        const struct file_lock lock = lock_for(apply->session, op->locks[i]);
        code = locks_check(&lock, apply->error);
        if (code == 0)
            code = grant(apply, op->ino, &lock);
    }
    return code;
}

int apply_lock(struct apply *apply, const struct op_lock *op)
{
    struct txn *txn = apply->txn;
    struct inode_row inode;
    if (op->leave)
        return 0;
    int code = locks_check(&op->lock, apply->error);
    /* Programs lock what they read. Nothing in a snapshot can change, so there is none to keep. */
    if (code == 0 && !ino_is_live(op->ino) && inodes_find(txn, op->ino, apply->arena, &inode))
        return 0;
    if (code == 0)
        code = inodes_get(txn, op->ino, apply->arena, &inode, apply->error);
    if (code < 0)
        return code;
    const struct file_lock wanted = lock_for(apply->session, op->lock);
    end_delegation(apply, op->ino);
    code = grant(apply, op->ino, &wanted);
    if (code < 0)
        return code;

    struct scan scan;
    scan_start(&scan, txn, TABLE_LOCKS, KEY(op->ino, wanted.session, wanted.owner), 3);
    while (scan_next(&scan))
        apply->result->number++;
    if (apply->result->number > OWNER_LOCKS_MAX)
        return error_set(apply->error, -ENOLCK, "an owner has at most %d locks on a file",
                         OWNER_LOCKS_MAX);
    apply->result->other = op->delegate && begin_delegation(apply, op->ino);
    return 0;
}

void locks_drop_of_session(struct txn *txn, uint64_t session)
{
    struct scan inodes;
    for (scan_start(&inodes, txn, TABLE_SESSION_LOCKS, KEY(session), 1); scan_next(&inodes);) {
        uint64_t ino = key_number(&inodes.key, 1);
        struct scan locks;
        for (scan_start(&locks, txn, TABLE_LOCKS, KEY(ino, session), 2); scan_next(&locks);)
            store_delete(txn, TABLE_LOCKS, &locks.key);
        store_delete(txn, TABLE_SESSION_LOCKS, &inodes.key);
        store_touch_new(txn, ino)->locks_changed = true;
    }
}

void locks_drop_of_inode(struct txn *txn, uint64_t ino)
{
    struct scan locks;
    for (scan_start(&locks, txn, TABLE_LOCKS, KEY(ino), 1); scan_next(&locks);) {
        store_delete(txn, TABLE_SESSION_LOCKS, KEY(key_number(&locks.key, 1), ino));
        store_delete(txn, TABLE_LOCKS, &locks.key);
        store_touch(txn, ino)->locks_changed = true;
    }
}
