#include "master/commit/committer.h"

#include "common/auth/warrant.h"
#include "common/env/clock.h"
#include "master/commit/applier.h"
#include "master/leases/lock_waits.h"

enum {
    GROUP_OPS_MAX = 2 * BATCH_OPS_MAX, /* bounds a transaction's time and memory */
    /* A larger group takes no second batch of a session: others would wait long for the next. */
    SHARED_GROUP_OPS = 256,
    GATHER_US_MAX = 5000,
};

/* A batch on its way. It belongs to the leader while TAKEN. */
struct submission {
    struct progress progress; /* first, so that a link in a queue points to both */
    struct committer *committer;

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
    struct applier applier; /* the leader's */
    unsigned waits_max;
    _Atomic unsigned waits;

    pthread_mutex_t mutex; /* guards this group, and each submission's state */
    GQueue queue;
    bool leading;
    guint expected; /* see gather */
    uint64_t expected_until_us;
    pthread_cond_t gathered;
};

struct committer *committer_new(struct journal *journal, struct sessions *sessions,
                                struct cluster *cluster, unsigned waits_max)
{
    struct committer *committer = g_new0(struct committer, 1);
    committer->waits_max = waits_max ? waits_max : UINT_MAX;
    applier_init(&committer->applier, journal, sessions, cluster);
    pthread_mutex_init(&committer->mutex, NULL);
    pthread_cond_init(&committer->gathered, NULL);
    return committer;
}

void committer_free(struct committer *committer)
{
    if (!committer)
        return;
    applier_clear(&committer->applier);
    pthread_cond_destroy(&committer->gathered);
    pthread_mutex_destroy(&committer->mutex);
    g_free(committer);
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
        if (((const struct progress *)at->data)->claim.session == session)
            return true;
    return false;
}

static void form_group(struct committer *committer, GQueue *group)
{
    size_t ops = 0;
    for (GList *link = committer->queue.head, *next; link && ops < GROUP_OPS_MAX; link = next) {
        struct submission *submission = link->data;
        next = link->next;
        if (ops >= SHARED_GROUP_OPS && has_batch_of(group, submission->progress.claim.session))
            continue;
        g_queue_unlink(&committer->queue, link);
        g_queue_push_tail_link(group, link);
        submission->state = TAKEN;
        ops += submission->progress.batch->request->ops_count - submission->progress.done;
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
        committer->expected += ((const struct progress *)at->data)->claim.session != 0;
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
    int code = applier_commit(&committer->applier, &group, &error);

    pthread_mutex_lock(&committer->mutex);
    expect_next_group(committer, &group, began_us);
    committer->leading = false;
    wake_next_leader(committer);
    while (group.head) {
        struct submission *submission = g_queue_pop_head_link(&group)->data;
        submission->progress.code = code < 0 ? code : submission->progress.code;
        if (code < 0 && submission->progress.error)
            *submission->progress.error = error;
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
            submission->progress.code = error_set(submission->progress.error, -E_BUSY,
                                                  "the master's store is slow to commit");
            break;
        }
    }
    pthread_mutex_unlock(&committer->mutex);
    return submission->progress.code;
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
        .progress = {.batch = batch, .claim.session = batch->request->session, .error = error},
        .committer = committer,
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
    leases_drop_claim(submission->committer->applier.sessions, &submission->progress.claim);
    credit_gate_leave(submission->committer->applier.gate, &submission->progress.credit);
    pthread_cond_destroy(&submission->turn);
}

bool committer_may_advance(struct submission *submission)
{
    return leases_wait_for_claim(submission->committer->applier.sessions,
                                 &submission->progress.claim, 0, NULL) == 0;
}

static int wait_in_thread(struct submission *submission, uint64_t until_ms)
{
    struct committer *committer = submission->committer;
    struct progress *progress = &submission->progress;
    const struct batch *batch = progress->batch;
    if (batch->of_request)
        until_ms = committer_begin_wait(committer, until_ms);
    int code = progress->credit.waiting
                   ? credit_gate_wait(committer->applier.gate, &progress->credit, until_ms,
                                      &batch->results[progress->done], progress->error)
                   : leases_wait_for_claim(committer->applier.sessions, &progress->claim, until_ms,
                                           progress->error);
    if (batch->of_request)
        committer_end_wait(committer);
    return code;
}

static int advance(struct submission *submission, uint64_t until_ms, bool parks)
{
    struct committer *committer = submission->committer;
    const struct progress *progress = &submission->progress;
    const struct batch *batch = progress->batch;
    int code = submission->state == NEW ? take_turn(committer, submission) : 0;
    while (code == 0 && progress->done < batch->request->ops_count) {
        if (parks && !progress->credit.waiting && clock_ms() < until_ms &&
            !committer_may_advance(submission))
            return -EINPROGRESS;
        code = wait_in_thread(submission, parks && !progress->credit.waiting ? 0 : until_ms);
        /* A claim that was met is always used, so each try of a long batch gets further. */
        bool late = clock_ms() >= until_ms;
        if (code == 0)
            code = take_turn(committer, submission);
        if (code == 0 && late && progress->done < batch->request->ops_count)
            code = error_set(progress->error, -E_BUSY,
                             "the batch is still recalling leases or credit");
    }
    return warrant_redact(batch->warrant, code, progress->error);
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
    if (lock_waits_are_due(committer->applier.lock_waits))
        committer_submit(committer, &empty, clock_ms() + REQUEST_WAIT_MS, NULL);
}

struct extent_log *committer_extent_log(const struct committer *committer)
{
    return committer->applier.extent_log;
}

struct stretches *committer_stretches(const struct committer *committer)
{
    return committer->applier.stretches;
}

const struct commit_counters *committer_counters(const struct committer *committer)
{
    return &committer->applier.counters;
}
