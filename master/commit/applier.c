/* An operation is first applied, and only then held against the leases: its effects say whom it
 * concerns. If it must wait, it is undone, the rest of the group goes on, and its own thread does
 * the waiting. */
#include "master/commit/applier.h"

#include "common/base/order.h"
#include "common/env/clock.h"
#include "master/leases/delegations.h"
#include "master/leases/departures.h"
#include "master/leases/lock_waits.h"
#include "master/leases/queues.h"
#include "master/state/apply.h"
#include "master/store/bulk.h"
#include "master/store/cluster_time.h"

void applier_init(struct applier *applier, struct journal *journal, struct sessions *sessions,
                  struct cluster *cluster)
{
    applier->journal = journal;
    applier->sessions = sessions;
    applier->cluster = cluster;
    applier->extent_log = extent_log_new();
    applier->stretches = stretches_new();
    applier->lock_waits = lock_waits_new(sessions);
    applier->gate = credit_gate_new(journal_position(journal), sessions, cluster);
    applier->chunks = g_array_new(false, false, sizeof(uint64_t));
    applier->session_ops = g_ptr_array_new();
}

void applier_clear(struct applier *applier)
{
    g_ptr_array_free(applier->session_ops, true);
    g_array_free(applier->chunks, true);
    credit_gate_free(applier->gate);
    lock_waits_free(applier->lock_waits);
    stretches_free(applier->stretches);
    extent_log_free(applier->extent_log);
}

/* The floor of a session that has ended stays, since it tells how far the store has followed that
 * session. Or a loss would go unreported, and a note be replayed without what came before it:
 *   1. The store is recovered without the session's requests 5 to 8, and that ends the session.
 *   2. Its mount repeats request 9, whose floor is 9.
 *   3. It opens a new session, and is told that the store has all below 9.
 * This is not left to apply, which must replay the log of a released master as that did. */
static uint64_t floor_to_store(struct txn *txn, const struct change_request *request)
{
    SCOPED_ARENA(arena);
    struct session_row session;
    bool ended = request->floor != 0 &&
                 store_get(txn, TABLE_SESSIONS, KEY(request->session), &arena, &session) &&
                 session.ended;
    return ended ? 0 : request->floor;
}

static struct log_record next_record(const struct applier *applier, const struct progress *progress)
{
    const struct change_request *request = progress->batch->request;
    const struct result *refusal = &progress->batch->results[progress->done];
    struct log_record record = {
        .session = request->session,
        .floor = applier->floor,
        .time = applier->time,
        .cluster_ms = applier->cluster_ms,
        .op = request->ops[progress->done],
        .quiet = request->quiet,
        .refusal = refusal->error,
        .refusal_message = refusal->message,
        .warrant = (struct warrant *)progress->batch->warrant,
        .log_kept = journal_log_kept(applier->journal, applier->txn),
    };
    lock_waits_hold_back(applier->lock_waits, applier->txn, &record, progress->batch->arena);
    unsigned traits;
    if (applier->nearly_full && apply_classify(&record.op, &traits) > 0 &&
        (traits & OPERATION_GROWS) && !credit_gate_is_prepaid(applier->gate, &record)) {
        record.refusal = -ENOSPC;
        record.refusal_message = JOURNAL_NEARLY_FULL;
    }
    if (request->behind && progress->done > 0 && refusal[-1].error < 0) {
        record.refusal = -ECANCELED;
        record.refusal_message = "an earlier operation of the batch failed";
    }
    if (request->prompt && progress->done > 0 && refusal[-1].error < 0) {
        record.refusal = -E_BUSY;
        record.refusal_message = "an earlier operation of the batch failed";
    }
    tail_gate_prepare(&applier->tail_gate, &record, applier->nearly_full, progress->batch->arena);
    return record;
}

static void follow_effects(struct applier *applier, const struct op *op, int code)
{
    const struct effects *effects = store_effects(applier->txn);
    for (guint i = 0; i < effects->touches->len; i++) {
        const struct touch *touch = &g_array_index(effects->touches, struct touch, i);
        applier->new_orphans = applier->new_orphans || touch->orphaned;
    }
    if (code == 0) {
        extent_log_note(applier->extent_log, applier->txn);
        stretches_note(applier->stretches, applier->txn, op);
    }
    applier->cramped |=
        effects->cramps || (effects->adds_to_cramped && (op->rename || op->setattr));
    g_array_append_vals(applier->chunks, effects->chunks->data, effects->chunks->len);
    applier->replayed |= code == 0 && op->replay_tails;
    if (op->add_hold || op->narrow_hold || op->end_hold)
        cluster_holds_changed(applier->cluster);
    if (op->set_policy)
        cluster_policies_changed(applier->cluster);
    if (code == 0 && (op->open_session || op->end_session))
        g_ptr_array_add(applier->session_ops, (void *)op);
}

/* Under a snapshot even an unlink takes room, and a purge that finds none can never free any. An
 * operation that is known to grow has come so far only on credit. */
static bool takes_last_room(struct txn *txn, const struct log_record *record)
{
    unsigned traits;
    return store_is_overdrawn(txn) && apply_classify(&record->op, &traits) > 0 &&
           !(traits & (OPERATION_GROWS | OPERATION_INTERNAL));
}

/* Only the session that grants the inode's locks knows whether one is in the way. */
static bool meets_delegation(struct applier *applier, const struct log_record *record,
                             const struct result *result)
{
    struct txn *txn = applier->txn;
    if (!record->op.lock || result->error != -EAGAIN || store_effects(txn)->touches->len == 0)
        return false;
    uint64_t number =
        delegations_demand(applier->sessions, txn, record->op.lock->ino, record->session);
    if (number != 0)
        store_touch(txn, number);
    return number != 0;
}

/* False if the batch's next operation has to wait, for leases or for credit, or if the
 * batch has failed. */
static bool apply_next(struct applier *applier, struct progress *progress)
{
    struct txn *txn = applier->txn;
    const struct batch *batch = progress->batch;
    struct log_record record = next_record(applier, progress);
    struct result result;
    if (!credit_gate_prepare(applier->gate, &progress->credit, &record, batch->arena))
        return false;
    /* A mount that is ahead has returned already, and must wait for nobody's queue. */
    struct sessions *sessions = applier->sessions;
    const struct departures departures =
        batch->request->behind || record.refusal < 0
            ? (struct departures){0}
            : departures_foresee(sessions, txn, &record.op, batch->arena);
    bool ahead = batch->request->behind || tail_gate_is_return(txn, &record);
    uint64_t position = store_header(txn)->position;
    bool ran = apply_record(txn, &record, batch->arena, &result);
    struct error cause;
    if (store_take_unreadable(txn, &cause) < 0) {
        store_undo(txn);
        if (bulk_drop_damaged_log(txn)) {
            applier->floor = floor_to_store(txn, batch->request);
            return apply_next(applier, progress);
        }
        progress->code = error_set(progress->error, -EIO, "%s", cause.message);
        return false;
    }
    if (takes_last_room(txn, &record)) {
        store_undo(txn);
        record.refusal = -ENOSPC;
        record.refusal_message = "the disk of the master's store is full, and this would take more "
                                 "of it: delete a snapshot, or files that are in none";
        ran = apply_record(txn, &record, batch->arena, &result);
    }
    if (!tail_gate_admit(&applier->tail_gate, sessions, txn, &record.op, ahead, position,
                         &progress->claim) ||
        !credit_gate_admit(applier->gate, &progress->credit, &record, &result,
                           batch->request->behind)) {
        store_undo(txn);
        return false;
    }
    departures_break_leases(sessions, txn, &departures);
    bool delegated = meets_delegation(applier, &record, &result);
    if (!leases_admit(sessions, &progress->claim, store_effects(txn)->touches, ahead,
                      store_header(txn)->position) ||
        delegated) {
        store_undo(txn);
        return false;
    }

    /* A repeat touches no inode, even if it is logged for its floor. */
    bool fresh = ran && store_effects(txn)->touches->len > 0;
    const struct op_lock *lock = record.op.lock;
    if (lock && lock->wait && fresh && result.error == -EAGAIN &&
        lock_waits_would_deadlock(applier->lock_waits, txn, record.session, lock)) {
        store_undo(txn);
        record.refusal = -EDEADLK;
        record.refusal_message = "locks would wait for each other in a circle";
        ran = apply_record(txn, &record, batch->arena, &result);
    }
    if (ran)
        journal_add(applier->journal, &record, &result);
    credit_gate_pass(applier->gate, &progress->credit, &record, &result);
    follow_effects(applier, &batch->request->ops[progress->done], result.error);
    lock_waits_note(applier->lock_waits, txn, &record, &result);
    if (record.op.end_session) /* perhaps the batch's own */
        applier->floor = floor_to_store(txn, batch->request);

    if (batch->positions)
        batch->positions[progress->done] = fresh ? store_header(txn)->position : 0;
    batch->results[progress->done++] = result;
    return true;
}

/* An operation of a prompt batch is refused, where another would wait. The recalls stand. */
static bool refuse_to_wait(struct applier *applier, struct progress *progress)
{
    struct result *refusal = &progress->batch->results[progress->done];
    if (!progress->batch->request->prompt || progress->code < 0 || refusal->error == -E_BUSY)
        return false;
    leases_drop_claim(applier->sessions, &progress->claim);
    credit_gate_leave(applier->gate, &progress->credit);
    progress->credit.waiting = false;
    *refusal = (struct result){.error = -E_BUSY, .message = "it would wait for another mount"};
    return true;
}

/* Brings memory in step with what has become durable. */
static void publish(struct applier *applier)
{
    g_array_sort(applier->chunks, order_ids);
    uint64_t *chunks = (uint64_t *)applier->chunks->data;
    size_t distinct = 0;
    for (guint i = 0; i < applier->chunks->len; i++)
        if (distinct == 0 || chunks[i] != chunks[distinct - 1])
            chunks[distinct++] = chunks[i];
    cluster_chunks_changed(applier->cluster, chunks, distinct);

    for (guint i = 0; i < applier->session_ops->len; i++) {
        const struct op *op = applier->session_ops->pdata[i];
        if (op->open_session)
            sessions_opened(applier->sessions, op->open_session);
        else
            sessions_ended(applier->sessions, op->end_session);
    }
    /* Or the mount would go on creating files there ahead of us, and lose its queue to EDQUOT. */
    if (applier->cramped)
        queues_end_all_exclusive(applier->sessions);
    if (applier->replayed)
        leases_note_replay(applier->sessions, journal_position(applier->journal));
    credit_gate_end_group(applier->gate);
}

static int begin_group(struct applier *applier, struct error *error)
{
    int code = journal_begin(applier->journal, &applier->txn, &applier->nearly_full, error);
    if (code < 0)
        return code;
    applier->time = clock_wall();
    applier->cluster_ms = cluster_time_now(applier->txn);
    applier->new_orphans = applier->replayed = applier->cramped = false;
    g_array_set_size(applier->chunks, 0);
    g_ptr_array_set_size(applier->session_ops, 0);
    credit_gate_begin_group(applier->gate, applier->txn, applier->nearly_full);
    lock_waits_tick(applier->lock_waits, applier->txn);
    return 0;
}

static void apply_batch(struct applier *applier, struct progress *progress)
{
    const struct change_request *request = progress->batch->request;
    applier->floor = floor_to_store(applier->txn, request);
    while (progress->done < request->ops_count)
        if (!apply_next(applier, progress) && !refuse_to_wait(applier, progress))
            break;
}

static int end_group(struct applier *applier, struct error *error)
{
    uint64_t began_us = metrics_now_us(), before = journal_position(applier->journal);
    int code = journal_commit(applier->journal, applier->txn, error);
    if (code == 0) {
        histogram_add_since(&applier->counters.commits, began_us);
        counter_add(&applier->counters.operations, journal_position(applier->journal) - before);
        publish(applier);
    } else {
        extent_log_clear(applier->extent_log);
    }
    leases_settle(applier->sessions, journal_position(applier->journal), applier->new_orphans);
    return code;
}

static int commit_first_tick(struct applier *applier, struct error *error)
{
    int code = begin_group(applier, error);
    if (code < 0)
        return code;
    SCOPED_ARENA(arena);
    struct op op = {.tick = &(struct op_tick){cluster_time_lag(applier->txn)}};
    const struct batch batch = {
        .request = &(struct change_request){.quiet = true, .ops = &op, .ops_count = 1},
        .arena = &arena,
        .results = &(struct result){0}};
    struct progress progress = {.batch = &batch, .error = error};
    apply_batch(applier, &progress);
    code = end_group(applier, error);
    leases_drop_claim(applier->sessions, &progress.claim);
    credit_gate_leave(applier->gate, &progress.credit);
    code = code < 0 ? code : progress.code;
    if (code == 0 && journal_awaits_tick(applier->journal))
        return error_set(error, -E_BUSY, "the master cannot log the start of its term");
    return code;
}

int applier_commit(struct applier *applier, const GQueue *group, struct error *error)
{
    int code = cluster_check_position(applier->cluster, error);
    if (code == 0 && journal_awaits_tick(applier->journal))
        code = commit_first_tick(applier, error);
    if (code == 0)
        code = begin_group(applier, error);
    if (code < 0)
        return code;
    for (const GList *at = group->head; at; at = at->next)
        apply_batch(applier, at->data);
    return end_group(applier, error);
}
