/* An operation is first applied, and only then held against the leases: its effects say whom it
 * concerns. If it must wait, it is undone, the rest of the group goes on, and its own thread does
 * the waiting. */
#include "master/commit/committer.h"

#include "common/auth/warrant.h"
#include "common/base/order.h"
#include "common/env/clock.h"
#include "master/chunks/cluster/cluster.h"
#include "master/commit/credit_gate.h"
#include "master/commit/tail_gate.h"
#include "master/leases/delegations.h"
#include "master/leases/departures.h"
#include "master/leases/leases.h"
#include "master/leases/lock_waits.h"
#include "master/leases/queues.h"
#include "master/log/journal.h"
#include "master/state/apply.h"
#include "master/store/bulk.h"
#include "master/store/cluster_time.h"

enum {
    GROUP_OPS_MAX = 2 * BATCH_OPS_MAX, /* bounds a transaction's time and memory */
    /* A larger group takes no second batch of a session: others would wait long for the next. */
    SHARED_GROUP_OPS = 256,
    GATHER_US_MAX = 5000,
};

/* A batch on its way. It belongs to the leader while TAKEN. */
struct submission {
    struct committer *committer;
    const struct batch *batch;
    size_t done; /* operations that have their results */
    struct claim claim;
    struct credit_wait credit;
    struct error *error;
    int code;

    GList link;
    enum {
        NEW,
        WAITING,
        TAKEN,
        RETURNED
    } state;
    pthread_cond_t turn;
};

struct committer {
    struct journal *journal;
    struct sessions *sessions;
    struct cluster *cluster;
    struct commit_counters counters;
    struct extent_log *extent_log;
    struct stretches *stretches;
    unsigned waits_max;
    _Atomic unsigned waits;

    pthread_mutex_t mutex; /* guards this group, and each submission's state */
    GQueue queue;
    bool leading;
    guint expected; /* see gather */
    uint64_t expected_until_us;
    pthread_cond_t gathered;

    /* The leader's: */
    struct lock_waits *lock_waits;
    struct credit_gate *gate;
    struct tail_gate tail_gate;
    struct txn *txn;
    struct timespec time;
    uint64_t cluster_ms;
    bool nearly_full;
    GArray *chunks;         /* that the group has changed */
    GPtrArray *session_ops; /* struct op: those of the group that open or end a session */
    bool new_orphans, replayed;
    bool cramped; /* a mount may hold a directory that is now near a quota */
};

struct committer *committer_new(struct journal *journal, struct sessions *sessions,
                                struct cluster *cluster, unsigned waits_max)
{
    struct committer *committer = g_new0(struct committer, 1);
    committer->waits_max = waits_max ? waits_max : UINT_MAX;
    committer->journal = journal;
    committer->sessions = sessions;
    committer->cluster = cluster;
    pthread_mutex_init(&committer->mutex, NULL);
    pthread_cond_init(&committer->gathered, NULL);
    committer->extent_log = extent_log_new();
    committer->stretches = stretches_new();
    committer->lock_waits = lock_waits_new(sessions);
    committer->gate = credit_gate_new(journal_position(journal), sessions, cluster);
    committer->chunks = g_array_new(false, false, sizeof(uint64_t));
    committer->session_ops = g_ptr_array_new();
    return committer;
}

void committer_free(struct committer *committer)
{
    if (!committer)
        return;
    g_ptr_array_free(committer->session_ops, true);
    g_array_free(committer->chunks, true);
    credit_gate_free(committer->gate);
    lock_waits_free(committer->lock_waits);
    stretches_free(committer->stretches);
    extent_log_free(committer->extent_log);
    pthread_cond_destroy(&committer->gathered);
    pthread_mutex_destroy(&committer->mutex);
    g_free(committer);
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

static struct log_record next_record(const struct committer *committer,
                                     const struct submission *submission)
{
    const struct change_request *request = submission->batch->request;
    const struct result *refusal = &submission->batch->results[submission->done];
    struct log_record record = {
        .session = request->session,
        .floor = floor_to_store(committer->txn, request),
        .time = committer->time,
        .cluster_ms = committer->cluster_ms,
        .op = request->ops[submission->done],
        .quiet = request->quiet,
        .refusal = refusal->error,
        .refusal_message = refusal->message,
        .warrant = (struct warrant *)submission->batch->warrant,
        .log_kept = journal_log_kept(committer->journal, committer->txn),
    };
    lock_waits_hold_back(committer->lock_waits, committer->txn, &record, submission->batch->arena);
    unsigned traits;
    if (committer->nearly_full && apply_classify(&record.op, &traits) > 0 &&
        (traits & OPERATION_GROWS) && !credit_gate_is_prepaid(committer->gate, &record)) {
        record.refusal = -ENOSPC;
        record.refusal_message = JOURNAL_NEARLY_FULL;
    }
    if (request->behind && submission->done > 0 && refusal[-1].error < 0) {
        record.refusal = -ECANCELED;
        record.refusal_message = "an earlier operation of the batch failed";
    }
    if (request->prompt && submission->done > 0 && refusal[-1].error < 0) {
        record.refusal = -E_BUSY;
        record.refusal_message = "an earlier operation of the batch failed";
    }
    tail_gate_prepare(&committer->tail_gate, &record, committer->nearly_full,
                      submission->batch->arena);
    return record;
}

static void follow_effects(struct committer *committer, const struct op *op, int code)
{
    const struct effects *effects = store_effects(committer->txn);
    for (guint i = 0; i < effects->touches->len; i++) {
        const struct touch *touch = &g_array_index(effects->touches, struct touch, i);
        committer->new_orphans = committer->new_orphans || touch->orphaned;
    }
    if (code == 0) {
        extent_log_note(committer->extent_log, committer->txn);
        stretches_note(committer->stretches, committer->txn, op);
    }
    committer->cramped |=
        effects->cramps || (effects->adds_to_cramped && (op->rename || op->setattr));
    g_array_append_vals(committer->chunks, effects->chunks->data, effects->chunks->len);
    committer->replayed |= code == 0 && op->replay_tails;
    if (op->add_hold || op->narrow_hold || op->end_hold)
        cluster_holds_changed(committer->cluster);
    if (op->set_policy)
        cluster_policies_changed(committer->cluster);
    if (code == 0 && (op->open_session || op->end_session))
        g_ptr_array_add(committer->session_ops, (void *)op);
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
static bool meets_delegation(struct committer *committer, const struct log_record *record,
                             const struct result *result)
{
    struct txn *txn = committer->txn;
    if (!record->op.lock || result->error != -EAGAIN || store_effects(txn)->touches->len == 0)
        return false;
    uint64_t number =
        delegations_demand(committer->sessions, txn, record->op.lock->ino, record->session);
    if (number != 0)
        store_touch(txn, number);
    return number != 0;
}

/* False if the submission's next operation has to wait, for leases or for credit, or if the
 * submission has failed. */
static bool apply_next(struct committer *committer, struct submission *submission)
{
    struct txn *txn = committer->txn;
    const struct batch *batch = submission->batch;
    struct log_record record = next_record(committer, submission);
    struct result result;
    if (!credit_gate_prepare(committer->gate, &submission->credit, &record, batch->arena))
        return false;
    /* A mount that is ahead has returned already, and must wait for nobody's queue. */
    struct sessions *sessions = committer->sessions;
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
        if (bulk_drop_damaged_log(txn))
            return apply_next(committer, submission);
        submission->code = error_set(submission->error, -EIO, "%s", cause.message);
        return false;
    }
    if (takes_last_room(txn, &record)) {
        store_undo(txn);
        record.refusal = -ENOSPC;
        record.refusal_message = "the disk of the master's store is full, and this would take more "
                                 "of it: delete a snapshot, or files that are in none";
        ran = apply_record(txn, &record, batch->arena, &result);
    }
    if (!tail_gate_admit(&committer->tail_gate, sessions, txn, &record.op, ahead, position,
                         &submission->claim) ||
        !credit_gate_admit(committer->gate, &submission->credit, &record, &result,
                           batch->request->behind)) {
        store_undo(txn);
        return false;
    }
    departures_break_leases(sessions, txn, &departures);
    bool delegated = meets_delegation(committer, &record, &result);
    if (!leases_admit(sessions, &submission->claim, store_effects(txn)->touches, ahead,
                      store_header(txn)->position) ||
        delegated) {
        store_undo(txn);
        return false;
    }

    /* A repeat touches no inode, even if it is logged for its floor. */
    bool fresh = ran && store_effects(txn)->touches->len > 0;
    const struct op_lock *lock = record.op.lock;
    if (lock && lock->wait && fresh && result.error == -EAGAIN &&
        lock_waits_would_deadlock(committer->lock_waits, txn, record.session, lock)) {
        store_undo(txn);
        record.refusal = -EDEADLK;
        record.refusal_message = "locks would wait for each other in a circle";
        ran = apply_record(txn, &record, batch->arena, &result);
    }
    if (ran)
        journal_add(committer->journal, &record, &result);
    credit_gate_pass(committer->gate, &submission->credit, &record, &result);
    follow_effects(committer, &batch->request->ops[submission->done], result.error);
    lock_waits_note(committer->lock_waits, txn, &record, &result);

    if (batch->positions)
        batch->positions[submission->done] = fresh ? store_header(txn)->position : 0;
    batch->results[submission->done++] = result;
    return true;
}

/* An operation of a prompt batch is refused, where another would wait. The recalls stand. */
static bool refuse_to_wait(struct committer *committer, struct submission *submission)
{
    struct result *refusal = &submission->batch->results[submission->done];
    if (!submission->batch->request->prompt || submission->code < 0 || refusal->error == -E_BUSY)
        return false;
    leases_drop_claim(committer->sessions, &submission->claim);
    credit_gate_leave(committer->gate, &submission->credit);
    submission->credit.waiting = false;
    *refusal = (struct result){.error = -E_BUSY, .message = "it would wait for another mount"};
    return true;
}

/* Brings memory in step with what has become durable. */
static void publish(struct committer *committer)
{
    g_array_sort(committer->chunks, order_ids);
    uint64_t *chunks = (uint64_t *)committer->chunks->data;
    size_t distinct = 0;
    for (guint i = 0; i < committer->chunks->len; i++)
        if (distinct == 0 || chunks[i] != chunks[distinct - 1])
            chunks[distinct++] = chunks[i];
    cluster_chunks_changed(committer->cluster, chunks, distinct);

    for (guint i = 0; i < committer->session_ops->len; i++) {
        const struct op *op = committer->session_ops->pdata[i];
        if (op->open_session)
            sessions_opened(committer->sessions, op->open_session);
        else
            sessions_ended(committer->sessions, op->end_session);
    }
    /* Or the mount would go on creating files there ahead of us, and lose its queue to EDQUOT. */
    if (committer->cramped)
        queues_end_all_exclusive(committer->sessions);
    if (committer->replayed)
        leases_note_replay(committer->sessions, journal_position(committer->journal));
    credit_gate_end_group(committer->gate);
}

static int commit_group(struct committer *committer, const GQueue *group, struct error *error)
{
    int code = cluster_check_position(committer->cluster, error);
    if (code == 0)
        code = journal_begin(committer->journal, &committer->txn, &committer->nearly_full, error);
    if (code < 0)
        return code;
    committer->time = clock_wall();
    committer->cluster_ms = cluster_time_now(committer->txn);
    committer->new_orphans = committer->replayed = committer->cramped = false;
    g_array_set_size(committer->chunks, 0);
    g_ptr_array_set_size(committer->session_ops, 0);
    credit_gate_begin_group(committer->gate, committer->txn, committer->nearly_full);
    lock_waits_tick(committer->lock_waits, committer->txn);

    for (const GList *at = group->head; at; at = at->next) {
        struct submission *submission = at->data;
        while (submission->done < submission->batch->request->ops_count)
            if (!apply_next(committer, submission) && !refuse_to_wait(committer, submission))
                break;
    }
    uint64_t began_us = metrics_now_us(), before = journal_position(committer->journal);
    code = journal_commit(committer->journal, committer->txn, error);
    if (code == 0) {
        histogram_add_since(&committer->counters.commits, began_us);
        counter_add(&committer->counters.operations, journal_position(committer->journal) - before);
        publish(committer);
    } else {
        extent_log_clear(committer->extent_log);
    }
    leases_settle(committer->sessions, journal_position(committer->journal),
                  committer->new_orphans);
    return code;
}

static void wake_next_leader(struct committer *committer)
{
    struct submission *next = g_queue_peek_head(&committer->queue);
    if (next && !committer->leading)
        pthread_cond_signal(&next->turn);
}

static bool has_batch_of(const GQueue *group, uint64_t session)
{
    for (const GList *at = group->head; at; at = at->next)
        if (((const struct submission *)at->data)->claim.session == session)
            return true;
    return false;
}

static void form_group(struct committer *committer, GQueue *group)
{
    size_t ops = 0;
    for (GList *link = committer->queue.head, *next; link && ops < GROUP_OPS_MAX; link = next) {
        struct submission *submission = link->data;
        next = link->next;
        if (ops >= SHARED_GROUP_OPS && has_batch_of(group, submission->claim.session))
            continue;
        g_queue_unlink(&committer->queue, link);
        g_queue_push_tail_link(group, link);
        submission->state = TAKEN;
        ops += submission->batch->request->ops_count - submission->done;
    }
}

/* Programs that make one change after another would fall into two parties, and each change would
 * wait for two commits:
 *   1. While the first party's group is committed, the second party queues.
 *   2. Its group starts at once, just before the first party is back with its next changes.
 * So a group waits until as many have come as there were in all when the last commit ended, for at
 * most as long as that commit took. A program that is alone never waits. */
static void gather(struct committer *committer)
{
    for (uint64_t now_us; committer->queue.length < committer->expected &&
                          (now_us = metrics_now_us()) < committer->expected_until_us;)
        clock_wait_us(&committer->gathered, &committer->mutex,
                      committer->expected_until_us - now_us);
}

static void expect_next_group(struct committer *committer, const GQueue *group, uint64_t began_us)
{
    uint64_t now_us = metrics_now_us();
    committer->expected = committer->queue.length;
    for (const GList *at = group->head; at; at = at->next)
        committer->expected += ((const struct submission *)at->data)->claim.session != 0;
    committer->expected_until_us = now_us + MIN(now_us - began_us, GATHER_US_MAX);
}

/* With the mutex, which it lets go of meanwhile. */
static void lead(struct committer *committer)
{
    GQueue group = G_QUEUE_INIT;
    committer->leading = true;
    gather(committer);
    form_group(committer, &group);
    pthread_mutex_unlock(&committer->mutex);

    struct error error;
    uint64_t began_us = metrics_now_us();
    int code = commit_group(committer, &group, &error);

    pthread_mutex_lock(&committer->mutex);
    expect_next_group(committer, &group, began_us);
    committer->leading = false;
    wake_next_leader(committer);
    if (journal_is_shared(committer->journal)) {
        pthread_mutex_unlock(&committer->mutex);
        journal_flush(committer->journal);
        pthread_mutex_lock(&committer->mutex);
    }
    while (group.head) {
        struct submission *submission = g_queue_pop_head_link(&group)->data;
        submission->code = code < 0 ? code : submission->code;
        if (code < 0 && submission->error)
            *submission->error = error;
        submission->state = RETURNED;
        pthread_cond_signal(&submission->turn);
    }
}

/* Gets the submission into one group. */
static int take_turn(struct committer *committer, struct submission *submission)
{
    uint64_t until_ms = clock_ms() + REQUEST_WAIT_MS;
    pthread_mutex_lock(&committer->mutex);
    submission->state = WAITING;
    g_queue_push_tail_link(&committer->queue, &submission->link);
    if (committer->queue.length == committer->expected)
        pthread_cond_signal(&committer->gathered);
    while (submission->state != RETURNED) {
        if (submission->state == TAKEN) {
            pthread_cond_wait(&submission->turn, &committer->mutex);
        } else if (!committer->leading) {
            lead(committer);
        } else if (clock_ms() < until_ms) {
            clock_wait_until(&submission->turn, &committer->mutex, until_ms);
        } else {
            g_queue_unlink(&committer->queue, &submission->link);
            submission->code =
                error_set(submission->error, -E_BUSY, "the master's store is slow to commit");
            break;
        }
    }
    pthread_mutex_unlock(&committer->mutex);
    return submission->code;
}

uint64_t committer_begin_wait(struct committer *committer, uint64_t until_ms)
{
    return ++committer->waits <= committer->waits_max ? until_ms : 0;
}

void committer_end_wait(struct committer *committer)
{
    committer->waits--;
}

static void begin(struct submission *submission, struct committer *committer,
                  const struct batch *batch, struct error *error)
{
    *submission = (struct submission){
        .committer = committer,
        .batch = batch,
        .claim.session = batch->request->session,
        .error = error,
        .link.data = submission,
        .turn = PTHREAD_COND_INITIALIZER,
    };
}

struct submission *committer_begin(struct committer *committer, const struct batch *batch,
                                   struct error *error)
{
    struct submission *submission = ARENA_NEW(batch->arena, struct submission, 1);
    begin(submission, committer, batch, error);
    return submission;
}

void committer_end(struct submission *submission)
{
    leases_drop_claim(submission->committer->sessions, &submission->claim);
    credit_gate_leave(submission->committer->gate, &submission->credit);
    pthread_cond_destroy(&submission->turn);
}

bool committer_may_advance(struct submission *submission)
{
    return leases_wait_for_claim(submission->committer->sessions, &submission->claim, 0, NULL) == 0;
}

static int wait_in_thread(struct submission *submission, uint64_t until_ms)
{
    struct committer *committer = submission->committer;
    const struct batch *batch = submission->batch;
    if (batch->of_request)
        until_ms = committer_begin_wait(committer, until_ms);
    int code = submission->credit.waiting
                   ? credit_gate_wait(committer->gate, &submission->credit, until_ms,
                                      &batch->results[submission->done], submission->error)
                   : leases_wait_for_claim(committer->sessions, &submission->claim, until_ms,
                                           submission->error);
    if (batch->of_request)
        committer_end_wait(committer);
    return code;
}

static int advance(struct submission *submission, uint64_t until_ms, bool parks)
{
    struct committer *committer = submission->committer;
    const struct batch *batch = submission->batch;
    int code = submission->state == NEW ? take_turn(committer, submission) : 0;
    while (code == 0 && submission->done < batch->request->ops_count) {
        if (parks && !submission->credit.waiting && clock_ms() < until_ms &&
            !committer_may_advance(submission))
            return -EINPROGRESS;
        code = wait_in_thread(submission, parks && !submission->credit.waiting ? 0 : until_ms);
        /* A claim that was met is always used, so each try of a long batch gets further. */
        bool late = clock_ms() >= until_ms;
        if (code == 0)
            code = take_turn(committer, submission);
        if (code == 0 && late && submission->done < batch->request->ops_count)
            code = error_set(submission->error, -E_BUSY,
                             "the batch is still recalling leases or credit");
    }
    return warrant_redact(batch->warrant, code, submission->error);
}

int committer_advance(struct submission *submission, uint64_t until_ms)
{
    return advance(submission, until_ms, true);
}

int committer_submit(struct committer *committer, const struct batch *batch, uint64_t until_ms,
                     struct error *error)
{
    struct submission submission;
    begin(&submission, committer, batch, error);
    int code = advance(&submission, until_ms, false);
    committer_end(&submission);
    return code;
}

static int apply_one(struct committer *committer, struct batch batch, const struct op *op,
                     struct result *result, struct error *error)
{
    struct op copy = *op;
    struct result outcome = {0};
    batch.request = &(struct change_request){.quiet = true, .ops = &copy, .ops_count = 1};
    batch.results = &outcome;
    int code = committer_submit(committer, &batch, clock_ms() + REQUEST_WAIT_MS, error);
    if (result)
        *result = code < 0 ? (struct result){.error = code} : outcome;
    if (code == 0 && outcome.error < 0)
        return error_set(error, outcome.error, "%s", outcome.message);
    return code;
}

int committer_apply_as(struct committer *committer, const struct warrant *warrant,
                       const struct op *op, struct arena *arena, struct result *result,
                       struct error *error)
{
    const struct batch batch = {.arena = arena, .warrant = warrant, .of_request = true};
    return apply_one(committer, batch, op, result, error);
}

int committer_apply(struct committer *committer, const struct op *op, struct arena *arena,
                    struct result *result, struct error *error)
{
    return apply_one(committer, (struct batch){.arena = arena}, op, result, error);
}

void committer_tend_locks(struct committer *committer)
{
    const struct batch empty = {.request = &(struct change_request){0}};
    if (lock_waits_are_due(committer->lock_waits))
        committer_submit(committer, &empty, clock_ms() + REQUEST_WAIT_MS, NULL);
}

struct extent_log *committer_extent_log(const struct committer *committer)
{
    return committer->extent_log;
}

struct stretches *committer_stretches(const struct committer *committer)
{
    return committer->stretches;
}

const struct commit_counters *committer_counters(const struct committer *committer)
{
    return &committer->counters;
}
