/* The operations that begin and end sessions, reservations of files, and orphans. */
#include <inttypes.h>

#include "common/env/clock.h"
#include "master/state/apply.h"
#include "master/state/drafts.h"
#include "master/state/grant_credit.h"
#include "master/state/lapses.h"
#include "master/state/locks.h"
#include "master/state/tails.h"
#include "master/store/anchors.h"
#include "master/store/extents.h"
#include "master/store/inodes.h"
#include "master/store/xattr_rows.h"
#include "master/usage/credits.h"

enum {
    REAP_ROWS_MAX = 1024
}; /* a few milliseconds of work */

/* Deletes the rows whose keys start with `first`. */
static void delete_rows(struct txn *txn, enum table table, uint64_t first)
{
    struct scan scan;
    for (scan_start(&scan, txn, table, KEY(first), 1); scan_next(&scan);)
        store_delete(txn, table, &scan.key);
}

int apply_open_session(struct apply *apply, const struct op_open_session *op)
{
    struct session_row row;
    bool known = store_get(apply->txn, TABLE_SESSIONS, KEY(op->session), apply->arena, &row);
    if (row.ended)
        return error_set(apply->error, -E_SESSION_ENDED, "session %016" PRIx64 " is over",
                         op->session);
    if (op->resume && !known)
        return error_set(apply->error, -E_SESSION_UNKNOWN, "there is no session %016" PRIx64,
                         op->session);
    if (op->resume) {
        /* It is never taken back, since a late copy of an earlier request could do that. */
        row.writebehind |= op->writebehind;
        store_put(apply->txn, TABLE_SESSIONS, KEY(op->session), &row);
        tails_abandon(apply->txn, op->session);
    }
    if (op->credit)
        credit_grant_at_open(apply, op, !known);
    if (known)
        return 0;
    row = (struct session_row){
        .host = op->host,
        .mountpoint = op->mountpoint,
        .writebehind = op->writebehind,
        .timeout_ms = op->timeout_ms,
        .opened = apply->master_time,
        .token = op->token,
        .warrant = op->warrant,
        .credit = op->credit,
    };
    store_put(apply->txn, TABLE_SESSIONS, KEY(op->session), &row);
    return 0;
}

int apply_end_session(struct apply *apply, const struct op_end_session *op)
{
    struct txn *txn = apply->txn;
    struct session_row row;
    if (!store_get(txn, TABLE_SESSIONS, KEY(op->session), apply->arena, &row))
        return error_set(apply->error, -E_SESSION_UNKNOWN, "there is no session %016" PRIx64,
                         op->session);
    if (!row.ended)
        row.ended_at = apply->cluster_time;
    if (op->lapsed && !row.ended) {
        lapses_record(apply, op);
        row.lapsed = true;
    } else if (op->evicted && row.lapsed) {
        lapses_drop_of_session(txn, op->session);
        row.lapsed = false;
    }
    row.evicted = op->evicted && (row.evicted || !row.ended);
    row.ended = true;
    store_put(txn, TABLE_SESSIONS, KEY(op->session), &row);

    tails_abandon(txn, op->session);
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_RESERVATIONS, NULL, 0); scan_next(&scan);) {
        struct reservation_row reservation;
        scan_row(&scan, NULL, &reservation);
        reservation.until = (struct timespec){0};
        if (reservation.session == op->session)
            store_put(txn, TABLE_RESERVATIONS, &scan.key, &reservation);
    }
    credits_drop_of_session(txn, op->session);
    locks_drop_of_session(txn, op->session);
    drafts_drop_of_session(apply, op->session);
    delete_rows(txn, TABLE_INO_RANGES, op->session);
    return 0;
}

int apply_forget_session(struct apply *apply, const struct op_forget_session *op)
{
    struct session_row row;
    if (!store_get(apply->txn, TABLE_SESSIONS, KEY(op->session), apply->arena, &row) || !row.ended)
        return 0;
    if (row.lapsed)
        lapses_drop_of_session(apply->txn, op->session);
    delete_rows(apply->txn, TABLE_RESULTS, op->session);
    delete_rows(apply->txn, TABLE_REPLAYS, op->session);
    store_delete(apply->txn, TABLE_SESSIONS, KEY(op->session));
    return 0;
}

/* The session whose reservation of the inode still runs, or 0. */
static uint64_t reserver(struct apply *apply, uint64_t ino)
{
    struct reservation_row row;
    store_get(apply->txn, TABLE_RESERVATIONS, KEY(ino), NULL, &row);
    return clock_compare(row.until, apply->cluster_time) > 0 ? row.session : 0;
}

static void set_reserver(struct apply *apply, struct inode_row *inode, uint64_t session)
{
    if (session == 0)
        store_delete(apply->txn, TABLE_RESERVATIONS, KEY(inode->attr.ino));
    if (inode->attr.reserved_by != session) {
        inode->attr.reserved_by = session;
        inodes_put(apply->txn, inode, INODE_CHANGED);
    }
}

int apply_reserve_file(struct apply *apply, const struct op_reserve_file *op)
{
    struct inode_row inode;
    int code = inodes_get(apply->txn, op->ino, apply->arena, &inode, apply->error);
    if (code < 0)
        return code;
    uint64_t holder = reserver(apply, op->ino);
    if (holder != 0 && holder != apply->session)
        return error_set(apply->error, -EBUSY, "session %016" PRIx64 " has the file", holder);

    if (op->duration_ms != 0) {
        long nanoseconds = apply->cluster_time.tv_nsec + (long)(op->duration_ms % 1000) * 1000000;
        const struct reservation_row row = {
            apply->session,
            {apply->cluster_time.tv_sec + (time_t)(op->duration_ms / 1000) +
                 nanoseconds / 1000000000,
             nanoseconds % 1000000000},
        };
        store_put(apply->txn, TABLE_RESERVATIONS, KEY(op->ino), &row);
    }
    set_reserver(apply, &inode, op->duration_ms != 0 ? apply->session : 0);
    return 0;
}

int apply_expire_reservation(struct apply *apply, const struct op_expire_reservation *op)
{
    struct inode_row inode;
    if (reserver(apply, op->ino) == 0 && inodes_peek(apply->txn, op->ino, apply->arena, &inode))
        set_reserver(apply, &inode, 0);
    return 0;
}

/* Deletes rows of the orphan while `budget` lasts. True once it is gone. Every session has given
 * the inode up, so no lease is recalled and no version rises. */
static bool reap(struct apply *apply, uint64_t ino, size_t *budget)
{
    struct txn *txn = apply->txn;
    struct inode_row inode;
    if (!inodes_peek(txn, ino, apply->arena, &inode) || inode.attr.nlink != 0 || inode.trash != 0 ||
        inode.draft)
        return true;
    *budget -= extents_drop(txn, &inode.attr, *budget);
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_XATTRS, KEY(ino), 1); *budget > 0 && scan_next(&scan);
         (*budget)--)
        inode.attr.xattr_count -= xattr_rows_delete(txn, ino, key_name(&scan.key, 1));
    if (*budget == 0) {
        inodes_poke(txn, &inode);
        return false;
    }
    (*budget)--;
    locks_drop_of_inode(txn, ino);
    lapses_drop_of_inode(txn, ino);
    store_delete(txn, TABLE_RESERVATIONS, KEY(ino));
    struct orphan_row orphan;
    store_get(txn, TABLE_ORPHANS, KEY(ino), apply->arena, &orphan);
    anchors_release(txn, orphan.lineage, orphan.lineage_count);
    store_delete(txn, TABLE_ORPHANS, KEY(ino));
    if (inode.attr.policy_rules)
        store_delete(txn, TABLE_RULES, KEY(ino));
    inodes_delete(txn, ino);
    return true;
}

int apply_reap(struct apply *apply, const struct op_reap *op)
{
    size_t budget = REAP_ROWS_MAX;
    size_t done = 0;
    while (done < op->inodes_count && budget > 0 && reap(apply, op->inodes[done], &budget))
        done++;
    apply->result->number = done;
    return 0;
}
