/* Calls that wait for a lock. They hold no thread: the master says when to try again. */
#include "fuse/client/core/jobs.h"
#include "fuse/client/locks/internal.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/session/change.h"

enum {
    RETRY_MS = 2000, /* the master soon forgets a waiter that has no place in its queue */
    /* Even a flock that does not wait gives the holder this long:
     *   1. The holder closes its file, and that call returns.
     *   2. Another process, told of the close, asks for the lock.
     *   3. Only then does the kernel send the release that ends the first flock. */
    FLOCK_GRACE_MS = 100,
};

/* Best effort: the master passes over a waiter that misses its turn. */
static void leave_job(void *context, const struct caller *caller, void *argument)
{
    struct locks *locks = context;
    g_autofree struct op_lock *leave = argument;
    SCOPED_ARENA(arena);
    struct change change = {
        .ops = &(struct op){.lock = leave}, .ops_count = 1, .session = session_id(locks->session)};
    change_send(locks->session, caller, &change, &arena);
}

static void leave_queue(struct locks *locks, const struct lock_request *request)
{
    const struct op_lock leave = {
        .ino = request->through->file->node->ino, .waiter = request->number, .leave = true};
    jobs_run(locks->core, JOB_UNLOCK, leave_job, locks, g_memdup2(&leave, sizeof leave));
}

/* An open file's lease is renewed after each change, so that the kernel learns of growth. With that
 * alone, each holder's write would cost a request and a recall for every mount that waits. */
static void expect_growth(struct locks *locks, struct lock_request *request, bool owed)
{
    const struct outer_cache *outer = locks->core->hooks.outer;
    struct node *node = request->through->file->node;
    if (outer && (owed || request->owed_growth))
        outer->watch(outer->context, node->ino);
    node->owed_growth = node->owed_growth - request->owed_growth + owed;
    request->owed_growth = owed;
}

void locks_note_growth(struct locks *locks, uint64_t waiter)
{
    for (GList *link = locks->waiters.head; link; link = link->next) {
        struct lock_request *request = link->data;
        if (request->number != waiter)
            continue;
        request->grown = true;
        expect_growth(locks, request, false);
    }
}

static void finish(struct locks *locks, const struct caller *caller, struct lock_request *request,
                   int code)
{
    g_queue_unlink(&locks->waiters, &request->link);
    expect_growth(locks, request, false);
    if (code < 0 && request->place_ms && !core_is_stopping(locks->core))
        leave_queue(locks, request);
    core_unlock(locks->core, caller);
    request->done(request, code);
    core_lock(locks->core);
}

static void try_request(struct locks *locks, const struct caller *caller,
                        struct lock_request *request)
{
    int code;
    do {
        request->woken = request->grown = false;
        if (request->interrupted && request->refused)
            code = -EINTR;
        else
            code = locks_take(locks, caller, request);
        if (code == -EAGAIN)
            request->refused = true;
    } while (code == -EAGAIN && request->woken && clock_ms() < request->give_up_ms);
    if (code != -EAGAIN || clock_ms() >= request->give_up_ms) {
        finish(locks, caller, request, code);
    } else if (request->interrupted && request->wait) {
        finish(locks, caller, request, -EINTR);
    } else {
        request->trying = false;
        expect_growth(locks, request, request->place_ms && !request->grown);
        uint64_t rest_ms = request->place_ms ? request->place_ms : RETRY_MS;
        request->retry_ms = MIN(clock_ms() + rest_ms, request->give_up_ms);
        jobs_tick_at(locks->core, request->retry_ms);
    }
}

/* Any signal ends a wait for another mount. A first try is one only once the master has refused
 * it, or put a call off, as for a recall: until then the lock may be free, and Linux would not fail
 * the call. Any call counts, since the try may be waiting behind an unlock or a commit. */
struct attempt {
    const struct caller *caller;
    struct lock_request *request;
    const struct master_link *link; /* of a first try; else NULL */
    uint64_t busy;                  /* its count before that try */
};

static bool is_unwanted(void *context)
{
    const struct attempt *attempt = context;
    bool waits = !attempt->link || attempt->request->refused ||
                 master_link_count_busy(attempt->link) != attempt->busy;
    return (waits && atomic_load(&attempt->request->interrupted)) ||
           caller_check(attempt->caller) < 0;
}

static void retry_job(void *context, const struct caller *caller, void *argument)
{
    struct locks *locks = context;
    struct caller waiter = {.gone = is_unwanted,
                            .context = &(struct attempt){caller, .request = argument}};
    if (locks->core->settings.soft)
        waiter.deadline_ms = clock_ms() + locks->core->settings.timeout_ms;
    try_request(locks, &waiter, argument);
}

static void wake(struct locks *locks, struct lock_request *request)
{
    request->woken = true;
    if (!request->trying)
        jobs_run(locks->core, JOB_LOCK, retry_job, locks, request);
    request->trying = true;
}

void locks_wake(struct locks *locks, uint64_t ino, uint64_t waiter)
{
    for (GList *link = locks->waiters.head; link; link = link->next) {
        struct lock_request *request = link->data;
        bool meant = waiter ? request->number == waiter : !request->place_ms;
        if (!ino || (meant && request->through->file->node->ino == ino))
            wake(locks, request);
    }
}

void locks_tick(struct locks *locks)
{
    delegations_tick(locks);
    uint64_t now = clock_ms();
    for (GList *link = locks->waiters.head; link; link = link->next) {
        struct lock_request *request = link->data;
        if (!request->trying && now >= request->retry_ms)
            wake(locks, request);
        else if (!request->trying)
            jobs_tick_at(locks->core, request->retry_ms);
    }
}

void locks_abandon(struct locks *locks, const struct caller *caller)
{
    while (locks->waiters.head)
        finish(locks, caller, locks->waiters.head->data, -EINTR);
    delegations_abandon(locks);
}

void locks_request(struct locks *locks, const struct caller *caller, struct lock_handle *handle,
                   struct lock_request *request)
{
    request->through = handle;
    if (!request->number)
        request->number = ++locks->last_request;
    request->link.data = request;
    request->trying = true;
    if (request->wait)
        request->give_up_ms = UINT64_MAX;
    else if (request->lock.flock)
        request->give_up_ms = clock_ms() + FLOCK_GRACE_MS;
    /* It is on the list from the start, since the event may overtake the refusal:
     *   1. The master refuses the lock.
     *   2. The holder unlocks, and our poll brings the event.
     *   3. The refusal arrives. Unless step 2 has set `woken`, the request would now sleep. */
    g_queue_push_tail_link(&locks->waiters, &request->link);
    const struct master_link *link = locks->core->link;
    struct attempt first = {caller, request, link, master_link_count_busy(link)};
    const struct caller waiter = {caller ? caller->deadline_ms : 0, is_unwanted, &first};
    if (request->lock.type == LOCK_TYPE_NONE)
        finish(locks, caller, request, locks_release(locks, caller, request));
    else
        try_request(locks, &waiter, request);
}

void locks_interrupt(struct locks *locks, struct lock_request *request)
{
    atomic_store(&request->interrupted, true);
    if (request->refused && !request->trying)
        wake(locks, request);
}
