#include "master/api/waiting.h"

#include "common/env/clock.h"
#include "common/env/thread.h"

enum {
    WAITERS_A_MS_OF_REST = 256 /* so that a crowd leaves the lock of the leases to others */
};

struct waiting {
    struct sessions *sessions;
    pthread_t thread;

    pthread_mutex_t mutex; /* guards the rest, and waiters that wait. It is taken before leases'. */
    pthread_cond_t wanted;
    GQueue waiters;
    bool stopping;
};

static void remove_waiter(struct waiting *waiting, struct waiter *waiter)
{
    g_queue_unlink(&waiting->waiters, &waiter->link);
    waiter->link.data = NULL;
}

static void wake_waiters(struct waiting *waiting)
{
    for (GList *link = waiting->waiters.head, *next; link; link = next) {
        struct waiter *waiter = link->data;
        next = link->next;
        if (waiting->stopping || waiter->may_go_on(waiter)) {
            remove_waiter(waiting, waiter);
            waker_wake(waiter->waker);
        }
    }
}

static void *run(void *context)
{
    struct waiting *waiting = context;
    pthread_mutex_lock(&waiting->mutex);
    for (bool running = true; running && !waiting->stopping;) {
        uint64_t seen = sessions_progress(waiting->sessions);
        wake_waiters(waiting);
        guint left = waiting->waiters.length;
        if (left == 0) {
            pthread_cond_wait(&waiting->wanted, &waiting->mutex);
            continue;
        }
        pthread_mutex_unlock(&waiting->mutex);
        running =
            sessions_rest(waiting->sessions, clock_ms() + left / WAITERS_A_MS_OF_REST, false) &&
            sessions_await_progress(waiting->sessions, seen);
        pthread_mutex_lock(&waiting->mutex);
    }
    waiting->stopping = true;
    wake_waiters(waiting);
    pthread_mutex_unlock(&waiting->mutex);
    return NULL;
}

struct waiting *waiting_start(struct sessions *sessions)
{
    struct waiting *waiting = g_new0(struct waiting, 1);
    waiting->sessions = sessions;
    pthread_mutex_init(&waiting->mutex, NULL);
    pthread_cond_init(&waiting->wanted, NULL);
    thread_start(&waiting->thread, run, waiting);
    return waiting;
}

void waiting_free(struct waiting *waiting)
{
    if (!waiting)
        return;
    pthread_mutex_lock(&waiting->mutex);
    waiting->stopping = true;
    pthread_cond_signal(&waiting->wanted);
    pthread_mutex_unlock(&waiting->mutex);
    pthread_join(waiting->thread, NULL);
    pthread_cond_destroy(&waiting->wanted);
    pthread_mutex_destroy(&waiting->mutex);
    g_free(waiting);
}

/* Progress could be missed:
 *   1. The handler finds that it has to wait.
 *   2. The lease is released, and the thread looks at the waiters that there are.
 *   3. The handler parks its request.
 * So each waiter is looked at once more here. */
int waiting_park(struct waiting *waiting, struct waiter *waiter, struct http_exchange *exchange,
                 uint64_t until_ms)
{
    pthread_mutex_lock(&waiting->mutex);
    bool stopping = waiting->stopping;
    if (!stopping && waiter->may_go_on(waiter)) {
        waker_wake(exchange->waker);
    } else if (!stopping) {
        waiter->waker = exchange->waker;
        waiter->link.data = waiter;
        g_queue_push_tail_link(&waiting->waiters, &waiter->link);
        pthread_cond_signal(&waiting->wanted);
    }
    pthread_mutex_unlock(&waiting->mutex);
    return stopping ? error_set(exchange->error, -E_BUSY, "this master is stopping")
                    : http_exchange_park(exchange, until_ms);
}

void waiting_leave(struct waiting *waiting, struct waiter *waiter)
{
    if (!waiter->waker) /* only the request's own thread changes this */
        return;
    pthread_mutex_lock(&waiting->mutex);
    if (waiter->link.data)
        remove_waiter(waiting, waiter);
    waiter->waker = NULL;
    pthread_mutex_unlock(&waiting->mutex);
}
