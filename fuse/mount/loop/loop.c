#include "fuse/mount/loop/loop.h"

#include <glib.h>
#include <malloc.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <unistd.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "fuse/mount/loop/spill.h"

#define WAKE_SIGNAL SIGRTMIN

enum {
    /* Started only as needed. A call that waits holds one, and a purge waits for reads that need
     * another, so they must not run out. */
    MOST_THREADS = 8192,
    MOST_READERS = 8,
    ENDING_CHECK_MS = 10,
    QUIET_REQUESTS = 20, /* in a tick, which is a second */
    QUIET_TICKS = 3,     /* after so many, memory is given back... */
    QUIET_REPEAT = 30,   /* ...and again this often, since buffers may be stored much later */
};

struct loop {
    struct loop_settings settings;
    struct spill *spill;
    sem_t failed; /* unlike a condition, it also returns after a signal */

    pthread_mutex_t mutex;
    pthread_cond_t changed; /* a worker has ended */
    struct slots *slots;
    GQueue readers;   /* workers that have no request yet, or are spilling it */
    GQueue ended;     /* workers that are still to be joined */
    unsigned workers; /* that have not ended */
    size_t bulk;      /* of the requests that are being served from their slots */
    unsigned requests, quiet_ticks;
    bool refusing, stopping;
    int failure; /* of reading the device; -ENODEV after an unmount */
};

struct worker {
    GList link;
    struct loop *loop;
    pthread_t thread;
    struct slot *slot;
};

static _Thread_local const struct slot *served;

const struct slot *loop_slot(void)
{
    return served;
}

static void *work(void *context);

/* If there is no thread or memory for it, requests wait for a worker to return, or for a tick. */
static void add_worker(struct loop *loop)
{
    if (loop->readers.length || loop->workers >= MOST_THREADS || loop->failure || loop->stopping)
        return;
    struct worker *worker = g_new(struct worker, 1);
    *worker = (struct worker){.link.data = worker, .loop = loop};
    if (pthread_create(&worker->thread, NULL, work, worker) != 0) {
        g_free(worker);
        return;
    }
    loop->workers++;
    g_queue_push_tail_link(&loop->readers, &worker->link);
}

static void join_ended(struct loop *loop)
{
    for (GList *link; (link = g_queue_pop_head_link(&loop->ended));) {
        pthread_join(((struct worker *)link->data)->thread, NULL);
        g_free(link->data);
    }
}

/* False if there was none. May unlock. */
static bool receive(struct loop *loop, struct slot *slot)
{
    pthread_mutex_unlock(&loop->mutex);
    ssize_t length = read(loop->settings.device, slot->request, SLOT_ROOM);
    int number = errno;
    pthread_mutex_lock(&loop->mutex);
    if (length >= 0)
        return true;
    if (number == EINTR) /* see wake_readers */
        slots_shrink(loop->slots, slot);
    else if (number != ENOENT && number != EAGAIN && number != EFAULT && number != ENOMEM)
        loop->failure = -number;
    if (loop->failure)
        sem_post(&loop->failed);
    return false;
}

/* The kernel refuses an answer to a request that needs none, which does no harm. */
static void refuse(const struct loop *loop, const struct fuse_in_header *request)
{
    struct fuse_out_header answer = {sizeof answer, -ENOTCONN, request->unique};
    if (write(loop->settings.device, &answer, sizeof answer) < 0)
        log_debug("answering request %u: %s", request->opcode, g_strerror(errno));
}

/* May unlock. The worker is still a reader, so no other is started to fill more slots meanwhile. */
static void *spill_if_needed(struct loop *loop, struct slot *slot, size_t bulk)
{
    if (!bulk || slot->opcode != FUSE_WRITE || loop->bulk + bulk <= loop->settings.bulk_bytes)
        return NULL;
    pthread_mutex_unlock(&loop->mutex);
    void *copy = spill_store(loop->spill, slot);
    pthread_mutex_lock(&loop->mutex);
    if (copy)
        slots_shrink(loop->slots, slot);
    return copy;
}

/* May unlock. */
static void serve(struct loop *loop, struct worker *worker, struct slot *slot)
{
    size_t bulk = slots_note_request(loop->slots, slot);
    void *copy = spill_if_needed(loop, slot, bulk);
    bool refusing = loop->refusing;
    bulk = copy ? 0 : bulk;
    loop->bulk += bulk;
    loop->requests++;
    g_queue_unlink(&loop->readers, &worker->link);
    add_worker(loop);
    pthread_mutex_unlock(&loop->mutex);

    served = slot;
    if (refusing)
        refuse(loop, slot->request);
    else
        loop->settings.serve(loop->settings.context, copy ? copy : slot->request);
    served = NULL;
    if (copy)
        spill_discard(loop->spill, slot, copy);

    pthread_mutex_lock(&loop->mutex);
    loop->bulk -= bulk;
    g_queue_push_tail_link(&loop->readers, &worker->link);
}

static void *work(void *context)
{
    struct worker *worker = context;
    struct loop *loop = worker->loop;
    sigset_t blocked;
    sigemptyset(&blocked);
    sigaddset(&blocked, SIGTERM);
    sigaddset(&blocked, SIGINT);
    sigaddset(&blocked, SIGHUP);
    pthread_sigmask(SIG_SETMASK, &blocked, NULL);
    pthread_mutex_lock(&loop->mutex);
    struct slot *slot;
    while (!loop->stopping && !loop->failure && loop->readers.length <= MOST_READERS &&
           (slot = slots_take(loop->slots))) {
        if (receive(loop, slot))
            serve(loop, worker, slot);
        slots_put(loop->slots, slot, loop->settings.bulk_bytes + loop->bulk);
    }
    join_ended(loop);
    g_queue_unlink(&loop->readers, &worker->link);
    g_queue_push_tail_link(&loop->ended, &worker->link);
    loop->workers--;
    pthread_cond_broadcast(&loop->changed);
    pthread_mutex_unlock(&loop->mutex);
    return NULL;
}

/* One that is about to read misses this. */
static void wake_readers(const struct loop *loop)
{
    for (const GList *link = loop->readers.head; link; link = link->next)
        pthread_kill(((struct worker *)link->data)->thread, WAKE_SIGNAL);
}

/* Slots and malloc keep what they have had, since first touches of memory are dear. May unlock. */
static void give_memory_back(struct loop *loop)
{
    loop->quiet_ticks = loop->requests <= QUIET_REQUESTS ? loop->quiet_ticks + 1 : 0;
    loop->requests = 0;
    if (loop->quiet_ticks % QUIET_REPEAT != QUIET_TICKS)
        return;
    slots_shrink_unused(loop->slots);
    wake_readers(loop);
    pthread_mutex_unlock(&loop->mutex);
    malloc_trim(0);
    pthread_mutex_lock(&loop->mutex);
}

/* May unlock. */
static void await_end(struct loop *loop)
{
    const struct loop_settings *settings = &loop->settings;
    while (!loop->failure && !settings->is_over(settings->context)) {
        add_worker(loop);
        pthread_mutex_unlock(&loop->mutex);
        struct timespec until;
        clock_gettime(CLOCK_MONOTONIC, &until);
        until.tv_sec++;
        bool ticked = sem_clockwait(&loop->failed, CLOCK_MONOTONIC, &until) < 0 && errno != EINTR;
        pthread_mutex_lock(&loop->mutex);
        if (ticked)
            give_memory_back(loop);
    }
}

static void ignore(int number)
{
    (void)number;
}

int loop_run(const struct loop_settings *settings)
{
    struct loop loop = {.settings = *settings,
                        .spill = spill_new(settings->spill),
                        .mutex = PTHREAD_MUTEX_INITIALIZER,
                        .changed = PTHREAD_COND_INITIALIZER,
                        .slots = slots_new()};
    sigaction(WAKE_SIGNAL, &(struct sigaction){.sa_handler = ignore}, NULL);
    sem_init(&loop.failed, 0, 0);
    pthread_mutex_lock(&loop.mutex);
    await_end(&loop);
    loop.refusing = true;
    while (!settings->wind_down(settings->context) || loop.workers > loop.readers.length) {
        add_worker(&loop);
        clock_wait_until(&loop.changed, &loop.mutex, clock_ms() + ENDING_CHECK_MS);
    }
    loop.stopping = true;
    while (loop.workers) {
        wake_readers(&loop);
        clock_wait_until(&loop.changed, &loop.mutex, clock_ms() + ENDING_CHECK_MS);
    }
    join_ended(&loop);
    pthread_mutex_unlock(&loop.mutex);
    slots_free(loop.slots);
    spill_free(loop.spill);
    return loop.failure == -ENODEV ? 0 : loop.failure;
}
