#include "master/state/lapses.h"

#include <inttypes.h>

#include "common/env/clock.h"
#include "common/wire/inode_numbers.h"
#include "common/wire/lock_rules.h"
#include "master/state/locks.h"
#include "master/store/cluster_time.h"
#include "master/store/inodes.h"

enum {
    RECLAIMED_SESSIONS_MAX = 256
};

static void record_inode(struct txn *txn, uint64_t ino, uint64_t session)
{
    SCOPED_ARENA(arena);
    struct inode_row inode;
    if (!ino_is_live(ino) || !inodes_peek(txn, ino, &arena, &inode))
        return;
    store_put(txn, TABLE_LAPSES, KEY(ino, session),
              &(struct lapse_row){.data_version = inode.attr.data_version});
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_LOCKS, KEY(ino, session), 2); scan_next(&scan);) {
        struct file_lock lock;
        scan_row(&scan, NULL, &lock);
        store_put(txn, TABLE_LAPSED_LOCKS, &scan.key, &lock);
    }
}

void lapses_record(struct apply *apply, const struct op_end_session *op)
{
    struct scan scan;
    for (scan_start(&scan, apply->txn, TABLE_SESSION_LOCKS, KEY(op->session), 1); scan_next(&scan);)
        record_inode(apply->txn, key_number(&scan.key, 1), op->session);
    for (size_t i = 0; i < op->orphans_count; i++)
        record_inode(apply->txn, op->orphans[i], op->session);
}

static void drop_locks(struct txn *txn, uint64_t ino, uint64_t session)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_LAPSED_LOCKS, KEY(ino, session), 2); scan_next(&scan);)
        store_delete(txn, TABLE_LAPSED_LOCKS, &scan.key);
}

static void drop(struct txn *txn, uint64_t ino, uint64_t session)
{
    drop_locks(txn, ino, session);
    store_delete(txn, TABLE_LAPSES, KEY(ino, session));
}

void lapses_note_grant(struct txn *txn, uint64_t ino, const struct file_lock *granted)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_LAPSED_LOCKS, KEY(ino), 1); scan_next(&scan);) {
        struct file_lock lapsed;
        scan_row(&scan, NULL, &lapsed);
        if (granted->flock ? !lock_conflicts(&lapsed, granted) : !lock_overlaps(&lapsed, granted))
            continue;
        drop_locks(txn, ino, lapsed.session);
        store_put(txn, TABLE_LAPSES, KEY(ino, lapsed.session), &(struct lapse_row){.taken = true});
    }
}

void lapses_note_replay(struct txn *txn, const struct attr *before, uint64_t session)
{
    SCOPED_ARENA(arena);
    struct lapse_row row;
    struct inode_row after;
    if (!store_get(txn, TABLE_LAPSES, KEY(before->ino, session), NULL, &row) ||
        row.data_version != before->data_version || !inodes_peek(txn, before->ino, &arena, &after))
        return;
    row.data_version = after.attr.data_version;
    store_put(txn, TABLE_LAPSES, KEY(before->ino, session), &row);
}

bool lapses_keep(struct txn *txn, uint64_t ino, uint64_t grace_ms)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_LAPSES, KEY(ino), 1); scan_next(&scan);) {
        SCOPED_ARENA(arena);
        struct session_row session;
        store_get(txn, TABLE_SESSIONS, KEY(key_number(&scan.key, 1)), &arena, &session);
        if (cluster_time_since(txn, clock_to_ms(session.ended_at)) < grace_ms)
            return true;
    }
    return false;
}

void lapses_drop_of_session(struct txn *txn, uint64_t session)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_LAPSES, NULL, 0); scan_next(&scan);)
        if (key_number(&scan.key, 1) == session)
            drop(txn, key_number(&scan.key, 0), session);
}

void lapses_drop_of_inode(struct txn *txn, uint64_t ino)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_LAPSES, KEY(ino), 1); scan_next(&scan);)
        drop(txn, ino, key_number(&scan.key, 1));
}

static int check_heir(struct apply *apply, uint64_t session)
{
    struct session_row own;
    struct session_row former;
    store_get(apply->txn, TABLE_SESSIONS, KEY(apply->session), apply->arena, &own);
    store_get(apply->txn, TABLE_SESSIONS, KEY(session), apply->arena, &former);
    if (!former.lapsed || (former.token != own.token && former.token != own.former_token))
        return error_set(apply->error, -ENOLCK,
                         "session %016" PRIx64 " is no lapsed session of this token", session);
    return 0;
}

static int reclaim(struct apply *apply, const struct attr *file, uint64_t session)
{
    struct txn *txn = apply->txn;
    struct lapse_row row;
    if (!store_get(txn, TABLE_LAPSES, KEY(file->ino, session), NULL, &row))
        return 0;
    if (row.taken)
        return error_set(apply->error, -ENOLCK, "another mount has taken the lock meanwhile");
    if (row.data_version != file->data_version)
        return error_set(apply->error, -ENOLCK, "another mount has changed the file meanwhile");
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_LAPSED_LOCKS, KEY(file->ino, session), 2);
         scan_next(&scan);) {
        struct file_lock lock;
        scan_row(&scan, NULL, &lock);
        lock.session = apply->session;
        locks_set(txn, file->ino, &lock);
        apply->result->number++;
    }
    drop(txn, file->ino, session);
    return 0;
}

int apply_reclaim_locks(struct apply *apply, const struct op_reclaim_locks *op)
{
    if (op->sessions_count == 0 || op->sessions_count > RECLAIMED_SESSIONS_MAX)
        return error_set(apply->error, -EINVAL, "sessions: there must be from 1 to %d",
                         RECLAIMED_SESSIONS_MAX);
    struct inode_row inode;
    int code = inodes_get(apply->txn, op->ino, apply->arena, &inode, apply->error);
    for (size_t i = 0; code == 0 && i < op->sessions_count; i++) {
        code = check_heir(apply, op->sessions[i]);
        if (code == 0)
            code = reclaim(apply, &inode.attr, op->sessions[i]);
    }
    return code;
}
