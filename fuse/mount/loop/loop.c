#include "fuse/mount/loop/loop.h"

#include <glib.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <sys/eventfd.h>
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
    _Atomic bool frozen;

    pthread_mutex_t mutex;
    pthread_cond_t changed; /* a worker has ended, or is no reader any more */
    struct slots *slots;
    GQueue inherited; /* slots that no worker has taken yet */
    GQueue readers;   /* workers that have no request yet, or are spilling it */
    GQueue ended;     /* workers that are still to be joined */
    unsigned workers; /* that have not ended */
    size_t bulk;      /* of the requests that are being served from their slots */
    unsigned requests, quiet_ticks;
    bool refusing, paused;
    int failure; /* of reading the device; -ENODEV after an unmount */
};

struct worker {
    GList link;
    struct loop *loop;
    pthread_t thread;
};

static _Thread_local struct held_request served;

const struct slot *loop_slot(void)
{
    return served.slot;
}

void *loop_context(void)
{
    return served.loop->settings.context;
}

ssize_t loop_write(int device, const struct iovec *parts, int count)
{
    /* A notification may wait for as long as it takes a successor to answer some request. */
    if (!served.slot || ((const struct fuse_out_header *)parts[0].iov_base)->unique == 0)
        return writev(device, parts, count);
    slot_enter_gate(served.slot);
    bool frozen = served.loop->frozen;
    ssize_t length = frozen ? 0 : writev(device, parts, count);
    int number = errno;
    slot_leave_gate(served.slot);
    if (frozen)
        for (;;)
            pause();
    errno = number;
    return length;
}

/* The kernel refuses an answer to a request that needs none, which does no harm. */
void loop_fail(int number)
{
    const struct fuse_in_header *request = served.slot->request;
    struct fuse_out_header answer = {sizeof answer, -number, request->unique};
    if (loop_write(served.loop->settings.device, &(struct iovec){&answer, sizeof answer}, 1) < 0)
        log_debug("answering request %u: %s", request->opcode, g_strerror(errno));
}

struct held_request loop_hold(void)
{
    pthread_mutex_lock(&served.loop->mutex);
    served.slot->holds++;
    pthread_mutex_unlock(&served.loop->mutex);
    return served;
}

void loop_answer(struct held_request held, void (*answer)(void *argument), void *argument)
{
    struct held_request own = served;
    served = held;
    answer(argument);
    served = own;
    pthread_mutex_lock(&held.loop->mutex);
    slots_put(held.loop->slots, held.slot, held.loop->settings.bulk_bytes + held.loop->bulk);
    pthread_mutex_unlock(&held.loop->mutex);
}

static void *work(void *context);

/* If there is no thread or memory for it, requests wait for a worker to return, or for a tick. */
static void add_worker(struct loop *loop)
{
    if (loop->readers.length || loop->workers >= MOST_THREADS || loop->failure || loop->paused)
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
    slot_enter_gate(slot);
    ssize_t length = read(loop->settings.device, slot->request, SLOT_ROOM);
    int number = errno;
    slot_leave_gate(slot);
    pthread_mutex_lock(&loop->mutex);
    if (length >= 0)
        return true;
    if (number == EINTR) /* see wake_readers */
        slots_shrink(loop->slots, slot);
    else if (number != ENOENT && number != EAGAIN && number != EFAULT && number != ENOMEM)
        loop->failure = -number;
    if (loop->failure)
        eventfd_write(loop->settings.ended, 1);
    return false;
}

/* May unlock. The worker is still a reader, so no other is started to fill more slots meanwhile. */
static void *spill_if_needed(struct loop *loop, struct slot *slot, size_t bulk)
{
    if (slot->header->spilled)
        return spill_find(loop->spill, slot);
    if (!bulk || slot->opcode != FUSE_WRITE || loop->bulk + bulk <= loop->settings.bulk_bytes)
        return NULL;
    pthread_mutex_unlock(&loop->mutex);
    void *copy = spill_store(loop->spill, slot);
    pthread_mutex_lock(&loop->mutex);
    slot->header->spilled = copy != NULL;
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
    if (loop->paused)
        pthread_cond_broadcast(&loop->changed);
    pthread_mutex_unlock(&loop->mutex);

    served = (struct held_request){loop, slot};
    if (refusing)
        loop_fail(ENOTCONN);
    else if (slot->header->spilled && !copy)
        loop_fail(EIO);
    else
        loop->settings.serve(loop->settings.context, copy ? copy : slot->request);
    served = (struct held_request){0};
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
    pthread_mutex_lock(&loop->mutex);
    struct slot *slot;
    while (!loop->paused && !loop->failure && loop->readers.length <= MOST_READERS &&
           ((slot = g_queue_pop_head(&loop->inherited)) || (slot = slots_take(loop->slots)))) {
        if (slot->inherited || receive(loop, slot))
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

void loop_tick(struct loop *loop)
{
    pthread_mutex_lock(&loop->mutex);
    add_worker(loop);
    give_memory_back(loop);
    pthread_mutex_unlock(&loop->mutex);
}

static void ignore(int number)
{
    (void)number;
}

int loop_new(const struct loop_settings *settings, struct loop **result, struct error *error)
{
    struct loop loop = {.settings = *settings,
                        .mutex = PTHREAD_MUTEX_INITIALIZER,
                        .changed = PTHREAD_COND_INITIALIZER,
                        .paused = true};
    int code = slots_open(settings->slots, settings->device, &loop.inherited, &loop.slots, error);
    if (code < 0)
        return code;
    loop.spill = spill_new(settings->spill);
    sigaction(WAKE_SIGNAL, &(struct sigaction){.sa_handler = ignore}, NULL);
    *result = g_memdup2(&loop, sizeof loop);
    return 0;
}

void loop_free(struct loop *loop)
{
    if (!loop)
        return;
    g_queue_clear(&loop->inherited);
    slots_close(loop->slots);
    spill_free(loop->spill);
    g_free(loop);
}

const GList *loop_inherited(const struct loop *loop)
{
    return loop->inherited.head;
}

void loop_resume(struct loop *loop)
{
    pthread_mutex_lock(&loop->mutex);
    loop->paused = false;
    add_worker(loop);
    pthread_mutex_unlock(&loop->mutex);
}

/* May unlock. */
static void await_change(struct loop *loop)
{
    clock_wait_until(&loop->changed, &loop->mutex, clock_ms() + ENDING_CHECK_MS);
}

void loop_pause(struct loop *loop)
{
    pthread_mutex_lock(&loop->mutex);
    for (loop->paused = true; loop->readers.length; await_change(loop))
        wake_readers(loop);
    pthread_mutex_unlock(&loop->mutex);
}

void loop_freeze(struct loop *loop)
{
    pthread_mutex_lock(&loop->mutex);
    loop->frozen = true;
    slots_await_gates(loop->slots);
    pthread_mutex_unlock(&loop->mutex);
}

void loop_refuse(struct loop *loop)
{
    pthread_mutex_lock(&loop->mutex);
    loop->refusing = true;
    pthread_mutex_unlock(&loop->mutex);
}

int loop_finish(struct loop *loop, bool (*wind_down)(void *context))
{
    pthread_mutex_lock(&loop->mutex);
    while (!wind_down(loop->settings.context) || loop->workers > loop->readers.length) {
        add_worker(loop);
        await_change(loop);
    }
    for (loop->paused = true; loop->workers; await_change(loop))
        wake_readers(loop);
    join_ended(loop);
    pthread_mutex_unlock(&loop->mutex);
    return loop->failure == -ENODEV ? 0 : loop->failure;
}
