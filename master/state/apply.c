/* What happens around every operation: request ids, results and the log. */
#include "master/state/apply.h"

#include "common/env/clock.h"
#include "master/state/guard.h"
#include "master/state/mirrors.h"
#include "master/state/reach.h"
#include "master/store/bulk.h"
#include "master/store/inodes.h"
#include "master/usage/credits.h"
#include "master/usage/usage.h"

/* The log is cut in steps, so that most commits leave its old end alone. It grows past its
 * usual length only for as long as a holder of the metalog has yet to fetch it. */
enum {
    LOG_BYTES_MAX = 8 << 20,
    LOG_KEPT_BYTES_MAX = 128 << 20,
    LOG_CUT_BYTES = 32 << 10,
};

unsigned apply_classify(const struct op *op, unsigned *traits)
{
    unsigned count = 0;
    *traits = 0;
#define OPERATION(name, message, its_traits)                                                       \
    count += op->name != NULL;                                                                     \
    *traits |= op->name ? (unsigned)(its_traits) : 0U;
#include "master/state/operations.def"
    if ((op->setxattr && op->setxattr->remove) || (op->credit && op->credit->ino == 0))
        *traits &= ~(unsigned)OPERATION_GROWS;
    if (op->rename && op->rename->whiteout)
        *traits |= OPERATION_GROWS;
    return count;
}

static int dispatch(struct apply *apply, const struct op *op)
{
#define OPERATION(name, message, traits)                                                           \
    if (op->name)                                                                                  \
        return apply_##name(apply, op->name);
#include "master/state/operations.def"
    return error_set(apply->error, -EINVAL, "the operation is empty");
}

static int dispatch_guarded(struct apply *apply, const struct op *sent)
{
    struct op admitted;
    int code = guard_admit(apply, sent, &admitted);
    return code < 0 ? code : dispatch(apply, &admitted);
}

int apply_noop(struct apply *apply, const struct nothing *nothing)
{
    (void)apply;
    (void)nothing;
    return 0;
}

int apply_tick(struct apply *apply, const struct op_tick *op)
{
    store_header(apply->txn)->cluster_lag_ms = op->lag_ms;
    return 0;
}

static void fail(struct result *result, struct arena *arena, int code, const char *message)
{
    *result = (struct result){.error = code, .message = arena_text(arena, message)};
}

static void show_changed_inodes(const struct apply *apply)
{
    struct txn *txn = apply->txn;
    const GArray *touches = store_effects(txn)->touches;
    bool quotas = store_count(txn, TABLE_QUOTAS) > 0 && credits_are_used_by(txn, apply->session);
    struct quota_memo memo = {0};
    for (guint i = 0; i < touches->len; i++) {
        const struct touch *touch = &g_array_index(touches, struct touch, i);
        struct inode_row row;
        if (touch->breaks == 0 || !inodes_peek(txn, touch->ino, apply->arena, &row))
            continue;
        struct attr *shown = &ARENA_PUSH(apply->arena, apply->result->inodes)->attr;
        *shown = reach_shown(apply->warrant, row.attr);
        if (quotas)
            credits_show_quota(txn, &row, &memo, shown);
    }
}

static void await_what_was_read(struct txn *txn, const struct op *op)
{
    unsigned traits;
    apply_classify(op, &traits);
    GArray *touches = store_effects(txn)->touches;
    for (guint i = 0; (traits & OPERATION_AWAITS) && i < touches->len; i++)
        g_array_index(touches, struct touch, i).breaks |= LEASE_EXCLUSIVE;
}

static void run(struct txn *txn, struct log_record *record, struct arena *arena,
                struct result *result)
{
    if (record->refusal < 0) {
        fail(result, arena, record->refusal, record->refusal_message);
        return;
    }
    struct error error;
    error.message[0] = '\0';
    const struct timespec sent = record->op.time;
    struct apply apply = {
        .txn = txn,
        .arena = arena,
        .session = record->session,
        .now = sent.tv_sec != 0 || sent.tv_nsec != 0 ? sent : record->time,
        .master_time = record->time,
        .cluster_time = record->cluster_ms != 0 ? clock_from_ms(record->cluster_ms) : record->time,
        .result = result,
        .error = &error,
        .logged = record,
        .warrant = record->warrant,
    };
    int code =
        apply.warrant ? dispatch_guarded(&apply, &record->op) : dispatch(&apply, &record->op);
    if (code == 0)
        code = mirrors_check_effects(&apply, &record->op);
    if (code == 0)
        code = usage_settle(txn, !record->op.replay_tails, &error);
    /* Through a hard link, it may be that of a directory outside. */
    if (code == -EDQUOT && warrant_confines(apply.warrant))
        error_set(&error, code, "that would pass a quota");
    if (code == 0 && !record->quiet && !apply.unseen)
        show_changed_inodes(&apply);
    if (store_take_damage(txn, &error) < 0)
        code = -EIO;
    if (code < 0) {
        store_undo(txn);
        fail(result, arena, code, error.message);
        record->notes_count = 0;
    }
    if (record->session == 0)
        await_what_was_read(txn, &record->op);
}

static void append_to_log(struct txn *txn, const struct log_record *record)
{
    struct store_header *header = store_header(txn);
    header->position++;
    header->cluster_ms = MAX(header->cluster_ms, record->cluster_ms);
    if (header->cluster_began_ms == 0)
        header->cluster_began_ms = record->cluster_ms;
    uint64_t added = store_put(txn, TABLE_LOG, KEY(header->position), record) + LOG_ROW_OVERHEAD;
    header->log_bytes += added;
    if (header->log_bytes <= LOG_BYTES_MAX)
        return;
    uint64_t goal = MAX(LOG_BYTES_MAX, header->log_bytes - added) - LOG_CUT_BYTES;
    struct scan scan;
    scan_start(&scan, txn, TABLE_LOG, KEY(header->log_first), 0);
    while (header->log_bytes > goal && header->log_first < header->position &&
           (header->log_first + record->log_kept < header->position ||
            header->log_bytes > LOG_KEPT_BYTES_MAX) &&
           scan_next(&scan)) {
        header->log_bytes -= scan.packed.length + LOG_ROW_OVERHEAD;
        header->log_first++;
        store_delete(txn, TABLE_LOG, &scan.key);
    }
}

static void raise_floor(struct txn *txn, uint64_t id, struct session_row *session, uint64_t floor)
{
    struct scan scan;
    scan_start(&scan, txn, TABLE_RESULTS, KEY(id, session->floor), 1);
    while (scan_next(&scan) && key_number(&scan.key, 1) < floor)
        store_delete(txn, TABLE_RESULTS, &scan.key);
    session->floor = floor;
    store_put(txn, TABLE_SESSIONS, KEY(id), session);
}

static bool apply_request(struct txn *txn, struct log_record *record, struct arena *arena,
                          struct result *result)
{
    struct session_row session;
    if (!store_get(txn, TABLE_SESSIONS, KEY(record->session), arena, &session)) {
        fail(result, arena, -E_SESSION_UNKNOWN, "the master does not know this session");
        return false;
    }

    unsigned traits;
    bool only_floor = apply_classify(&record->op, &traits) == 0;
    const struct key *id = KEY(record->session, record->op.seq);
    bool changed = false;
    if (!only_floor && store_get(txn, TABLE_RESULTS, id, NULL, NULL)) {
        store_get(txn, TABLE_RESULTS, id, arena, result);
    } else if (session.ended) {
        fail(result, arena, -E_SESSION_ENDED, "the session is over");
    } else if (!only_floor && record->op.seq < MAX(session.floor, record->floor)) {
        fail(result, arena, -ECANCELED, "the session has given this request up");
    } else if (!only_floor) {
        run(txn, record, arena, result);
        store_put(txn, TABLE_RESULTS, id, result);
        changed = true;
    }

    if (record->floor > session.floor) {
        raise_floor(txn, record->session, &session, record->floor);
        changed = true;
    }
    return changed;
}

bool apply_record(struct txn *txn, const struct log_record *record, struct arena *arena,
                  struct result *result)
{
    store_begin_operation(txn, record->time);
    *result = (struct result){0};
    struct log_record logged = *record;
    logged.notes = NULL;
    logged.notes_count = 0;
    bool changed;
    if (record->session != 0) {
        changed = apply_request(txn, &logged, arena, result);
    } else {
        run(txn, &logged, arena, result);
        changed = result->error == 0;
    }
    struct error damage;
    if (store_take_damage(txn, &damage) < 0)
        fail(result, arena, -EIO, damage.message);
    if (changed)
        append_to_log(txn, &logged);
    return changed;
}
