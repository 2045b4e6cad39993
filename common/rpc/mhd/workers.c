#include "common/rpc/mhd/workers.h"

#include <signal.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "common/base/log.h"
#include "common/base/order.h"
#include "common/env/clock.h"
#include "common/env/thread.h"

enum {
    STACK_SIZE = 1 << 20,
    SPARE_THREADS = 2,
    RETIRE_MS = 5000, /* a thread beyond those ends after so long without work */
    WARNING_GAP_MS = 60000,
};

struct workers {
    int epoll;
    int bell;  /* `ready` is not empty */
    int timer; /* the first of `parked` may be due */
    int stop;
    unsigned threads_max;

    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t deserted;
    unsigned threads, idle;
    bool stopping;
    GQueue all, ready;
    GSequence *parked; /* by until_ms */
    uint64_t timer_ms; /* for when the timer is set, or UINT64_MAX */
    uint64_t quiet_until_ms;
    struct thread_exits exits;
};

static void *serve(void *context);

/* With the lock, as are the following. Returns an errno. */
static int add_thread(struct workers *workers)
{
    pthread_attr_t attributes;
    pthread_t thread;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_SIZE);
    int failure = pthread_create(&thread, &attributes, serve, workers);
    pthread_attr_destroy(&attributes);
    workers->threads += failure == 0;
    workers->idle += failure == 0;
    return failure;
}

static void keep_one_idle(struct workers *workers)
{
    int failure =
        workers->idle == 0 && workers->threads < workers->threads_max ? add_thread(workers) : 0;
    if (failure == 0 || clock_ms() < workers->quiet_until_ms)
        return;
    workers->quiet_until_ms = clock_ms() + WARNING_GAP_MS;
    log_warning("cannot start a thread (%s), so requests wait for the %u that there are; raise the "
                "limit (ulimit -u, or TasksMax under systemd)",
                g_strerror(failure), workers->threads);
}

static void make_ready(struct workers *workers, struct work *work)
{
    if (work->parked)
        g_sequence_remove(g_steal_pointer(&work->parked));
    g_queue_push_tail_link(&workers->ready, &work->of_ready);
    if (workers->ready.length == 1)
        eventfd_write(workers->bell, 1);
}

static struct work *take_ready(struct workers *workers)
{
    GList *link = g_queue_pop_head_link(&workers->ready);
    if (workers->ready.head)
        eventfd_write(workers->bell, 1);
    return link ? link->data : NULL;
}

static void set_timer(struct workers *workers, uint64_t when_ms)
{
    if (when_ms >= workers->timer_ms)
        return;
    workers->timer_ms = when_ms;
    uint64_t now_ms = clock_ms();
    const struct itimerspec setting = {.it_value =
                                           clock_from_ms(MAX(when_ms, now_ms + 1) - now_ms)};
    timerfd_settime(workers->timer, 0, &setting, NULL);
}

static void ready_those_due(struct workers *workers)
{
    uint64_t now_ms = clock_ms();
    workers->timer_ms = UINT64_MAX;
    while (!g_sequence_is_empty(workers->parked)) {
        struct work *first = g_sequence_get(g_sequence_get_begin_iter(workers->parked));
        if (first->until_ms > now_ms) {
            set_timer(workers, first->until_ms);
            return;
        }
        make_ready(workers, first);
    }
}

static int order_by_deadline(const void *a, const void *b, void *unused)
{
    (void)unused;
    return ORDER(((const struct work *)a)->until_ms, ((const struct work *)b)->until_ms);
}

static void park(struct workers *workers, struct work *work)
{
    if (work->woken) {
        work->woken = false;
        make_ready(workers, work);
        return;
    }
    work->parked = g_sequence_insert_sorted(workers->parked, work, order_by_deadline, NULL);
    set_timer(workers, work->until_ms);
}

/* The following are without the lock. */

static void wake(struct waker *waker)
{
    struct work *work = (struct work *)waker;
    struct workers *workers = work->workers;
    pthread_mutex_lock(&workers->lock);
    work->woken = !work->parked;
    if (work->parked)
        make_ready(workers, work);
    pthread_mutex_unlock(&workers->lock);
}

static void end_work(struct workers *workers, struct work *work)
{
    pthread_mutex_lock(&workers->lock);
    g_queue_unlink(&workers->all, &work->of_all);
    if (work->parked)
        g_sequence_remove(g_steal_pointer(&work->parked));
    else if (workers->stopping && g_queue_link_index(&workers->ready, &work->of_ready) >= 0)
        g_queue_unlink(&workers->ready, &work->of_ready);
    pthread_mutex_unlock(&workers->lock);
    work->end(work);
}

/* Another thread may have the work before this returns. */
static void await_input(struct workers *workers, struct work *work)
{
    struct epoll_event event = {.events = EPOLLIN | EPOLLONESHOT, .data.ptr = work};
    if (epoll_ctl(workers->epoll, EPOLL_CTL_MOD, work->fd, &event) != 0 &&
        epoll_ctl(workers->epoll, EPOLL_CTL_ADD, work->fd, &event) != 0)
        end_work(workers, work);
}

static void run(struct workers *workers, struct work *work)
{
    enum work_verdict verdict = work->run(work);
    if (verdict == WORK_IS_OVER)
        end_work(workers, work);
    pthread_mutex_lock(&workers->lock);
    workers->idle++;
    if (verdict == WORK_AWAITS_WAKER)
        park(workers, work);
    else if (verdict == WORK_GOES_ON)
        make_ready(workers, work);
    pthread_mutex_unlock(&workers->lock);
    if (verdict == WORK_AWAITS_INPUT)
        await_input(workers, work);
}

/* Returns with the lock. NULL if the thread is to end. */
static struct work *await_work(struct workers *workers)
{
    for (;;) {
        struct epoll_event event = {0};
        int count = epoll_wait(workers->epoll, &event, 1, RETIRE_MS);
        pthread_mutex_lock(&workers->lock);
        if (workers->stopping || (count == 0 && workers->idle > SPARE_THREADS))
            return NULL;
        struct work *work = event.data.ptr;
        if (event.data.ptr == &workers->timer)
            ready_those_due(workers);
        if (event.data.ptr == &workers->timer || event.data.ptr == &workers->bell)
            work = take_ready(workers);
        if (work)
            return work;
        pthread_mutex_unlock(&workers->lock);
    }
}

static void *serve(void *context)
{
    struct workers *workers = context;
    sigset_t broken_pipe; /* sendfile has no flag that keeps it away */
    sigemptyset(&broken_pipe);
    sigaddset(&broken_pipe, SIGPIPE);
    pthread_sigmask(SIG_BLOCK, &broken_pipe, NULL);
    for (struct work *work; (work = await_work(workers));) {
        workers->idle--;
        keep_one_idle(workers);
        pthread_mutex_unlock(&workers->lock);
        run(workers, work);
    }
    workers->idle--;
    if (--workers->threads == 0)
        pthread_cond_signal(&workers->deserted);
    thread_exits_leave(&workers->exits, &workers->lock);
    return NULL;
}

void workers_add(struct workers *workers, struct work *work)
{
    work->waker.wake = wake;
    work->workers = workers;
    work->of_all.data = work->of_ready.data = work;
    pthread_mutex_lock(&workers->lock);
    g_queue_push_tail_link(&workers->all, &work->of_all);
    pthread_mutex_unlock(&workers->lock);
    await_input(workers, work);
}

static bool watch(struct workers *workers, int *own, int fd, uint32_t events)
{
    *own = fd;
    struct epoll_event event = {.events = events, .data.ptr = own};
    return fd >= 0 && epoll_ctl(workers->epoll, EPOLL_CTL_ADD, fd, &event) == 0;
}

int workers_start(unsigned threads_max, struct workers **started, struct error *error)
{
    struct workers *new = g_new0(struct workers, 1);
    new->threads_max = threads_max;
    new->bell = new->timer = new->stop = -1;
    new->timer_ms = UINT64_MAX;
    new->parked = g_sequence_new(NULL);
    pthread_mutex_init(&new->lock, NULL);
    pthread_cond_init(&new->deserted, NULL);
    new->epoll = epoll_create1(EPOLL_CLOEXEC);
    /* An edge wakes one thread, and a level all of them. */
    bool open =
        new->epoll >= 0 && watch(new, &new->stop, eventfd(0, EFD_CLOEXEC), EPOLLIN) &&
        watch(new, &new->bell, eventfd(0, EFD_CLOEXEC), EPOLLIN | EPOLLET) &&
        watch(new, &new->timer, timerfd_create(CLOCK_BOOTTIME, TFD_CLOEXEC), EPOLLIN | EPOLLET);
    int failure = open ? 0 : errno;
    pthread_mutex_lock(&new->lock);
    failure = failure ? failure : add_thread(new);
    pthread_mutex_unlock(&new->lock);
    if (failure) {
        workers_stop(new);
        return error_set(error, -failure, "cannot start serving: %s", g_strerror(failure));
    }
    *started = new;
    return 0;
}

void workers_stop(struct workers *workers)
{
    if (!workers)
        return;
    pthread_mutex_lock(&workers->lock);
    workers->stopping = true;
    if (workers->threads > 0)
        eventfd_write(workers->stop, 1);
    while (workers->threads > 0)
        pthread_cond_wait(&workers->deserted, &workers->lock);
    pthread_mutex_unlock(&workers->lock);
    thread_exits_finish(&workers->exits);
    while (workers->all.head)
        end_work(workers, workers->all.head->data);
    const int own[] = {workers->epoll, workers->bell, workers->timer, workers->stop};
    for (size_t i = 0; i < G_N_ELEMENTS(own); i++)
        if (own[i] >= 0)
            close(own[i]);
    g_sequence_free(workers->parked);
    pthread_cond_destroy(&workers->deserted);
    pthread_mutex_destroy(&workers->lock);
    g_free(workers);
}
