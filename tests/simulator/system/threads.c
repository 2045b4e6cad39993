/* POSIX threads, mutexes and condition variables. The state of the last two lives in the product's
 * own objects, which are valid when they are zeroed. */
#include <pthread.h>

#include "tests/simulator/system/own.h"
#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/node.h"
#include "tests/simulator/world/trace.h"

struct thread {
    void *(*body)(void *);
    void *argument, *result;
    bool ended;
    struct waiters joiners;
};

struct mutex {
    struct fiber *owner;
    struct waiters waiters;
};

G_STATIC_ASSERT(sizeof(struct mutex) <= sizeof(pthread_mutex_t));
G_STATIC_ASSERT(sizeof(struct waiters) <= sizeof(pthread_cond_t));

static GHashTable *thread_of_fiber;

static void run_thread(void *context)
{
    struct thread *thread = context;
    thread_of_fiber = thread_of_fiber ? thread_of_fiber : g_hash_table_new(NULL, NULL);
    g_hash_table_insert(thread_of_fiber, fiber_current(), thread);
    thread->result = thread->body(thread->argument);
    g_hash_table_remove(thread_of_fiber, fiber_current());
    thread->ended = true;
    fiber_wake_all(&thread->joiners);
}

int OWN(pthread_create)(struct thread **id, const void *attributes, void *(*body)(void *),
                        void *argument)
{
    *id = g_new(struct thread, 1);
    **id = (struct thread){.body = body, .argument = argument};
    fiber_start_thread(node_current(), run_thread, *id);
    fiber_preempt();
    return 0;
}

int OWN(pthread_join)(struct thread *thread, void **result)
{
    while (!thread->ended)
        fiber_wait(&thread->joiners, NEVER);
    if (result)
        *result = thread->result;
    g_free(thread);
    return 0;
}

OWN_AS_NOTHING(pthread_detach)

pthread_t OWN(pthread_self)(void)
{
    void *thread = thread_of_fiber ? g_hash_table_lookup(thread_of_fiber, fiber_current()) : NULL;
    return (pthread_t)(thread ? thread : fiber_current());
}

int OWN(pthread_mutex_init)(struct mutex *mutex, const void *attributes)
{
    *mutex = (struct mutex){0};
    return 0;
}

int OWN(pthread_mutex_destroy)(struct mutex *mutex)
{
    REQUIRE(!mutex->owner && !mutex->waiters.first, "threads", "a mutex is destroyed in use");
    return 0;
}

int OWN(pthread_mutex_trylock)(struct mutex *mutex)
{
    if (mutex->owner)
        return EBUSY;
    mutex->owner = fiber_current();
    return 0;
}

int OWN(pthread_mutex_lock)(struct mutex *mutex)
{
    REQUIRE(mutex->owner != fiber_current(), "threads", "a thread locks a mutex that it holds");
    fiber_preempt();
    while (OWN(pthread_mutex_trylock)(mutex))
        fiber_wait(&mutex->waiters, NEVER);
    return 0;
}

static void release(struct mutex *mutex)
{
    REQUIRE(mutex->owner == fiber_current(), "threads", "a thread unlocks another's mutex");
    mutex->owner = NULL;
    fiber_wake_one(&mutex->waiters);
}

int OWN(pthread_mutex_unlock)(struct mutex *mutex)
{
    release(mutex);
    fiber_preempt();
    return 0;
}

int OWN(pthread_cond_init)(struct waiters *cond, const void *attributes)
{
    *cond = (struct waiters){0};
    return 0;
}

int OWN(pthread_cond_destroy)(struct waiters *cond)
{
    REQUIRE(!cond->first, "threads", "a condition variable is destroyed in use");
    return 0;
}

static int wait_until(struct waiters *cond, struct mutex *mutex, uint64_t until)
{
    release(mutex);
    uint64_t spurious = dice_chance(0.002) ? now() + dice_spread(US, SECOND) : NEVER;
    bool timed_out = !fiber_wait(cond, MIN(until, spurious)) && until <= spurious;
    OWN(pthread_mutex_lock)(mutex);
    return timed_out ? ETIMEDOUT : 0;
}

int OWN(pthread_cond_wait)(struct waiters *cond, struct mutex *mutex)
{
    return wait_until(cond, mutex, NEVER);
}

int OWN(pthread_cond_clockwait)(struct waiters *cond, struct mutex *mutex, clockid_t clock,
                                const struct timespec *end)
{
    struct timespec start;
    clock_gettime(clock, &start);
    int64_t left = (end->tv_sec - start.tv_sec) * (int64_t)SECOND + end->tv_nsec - start.tv_nsec;
    return wait_until(cond, mutex, node_clock_until(node_current(), (uint64_t)MAX(left, 0)));
}

int OWN(pthread_cond_signal)(struct waiters *cond)
{
    fiber_wake_one(cond);
    return 0;
}

int OWN(pthread_cond_broadcast)(struct waiters *cond)
{
    fiber_wake_all(cond);
    return 0;
}

/* LMDB refers to these, and calls none of them as the master uses it. */
int OWN(pthread_key_create)(void)
{
    run_fail("unsupported", "thread-local storage is not simulated");
}
OWN_ALSO(pthread_key_delete, pthread_key_create);
OWN_ALSO(pthread_getspecific, pthread_key_create);
OWN_ALSO(pthread_setspecific, pthread_key_create);
OWN_ALSO(pthread_mutex_consistent, pthread_key_create);
