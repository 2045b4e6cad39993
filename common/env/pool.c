/* GLib's pools are not used, because one that fails to start a thread may never run its tasks. */
#include "common/env/pool.h"

#include "common/env/clock.h"
#include "common/env/thread.h"

enum {
    STUCK_MS = 200,    /* with tasks waiting, and none taken */
    RETIRE_MS = 15000, /* a thread that is not the last ends after so long without a task */
};

struct pool {
    GFunc work;
    void *context;
    struct pool_size size;
    pthread_t watcher; /* if it may grow */

    pthread_mutex_t mutex;
    pthread_cond_t tasks;   /* for idle threads */
    pthread_cond_t backlog; /* for the watcher */
    pthread_cond_t deserted;
    GQueue waiting;
    unsigned threads, running, limit;
    uint64_t taken; /* from `waiting`, ever */
    bool watched, ending;
    struct thread_exits exits;
};

static void *serve(void *context);

/* These need the mutex. */

/* If no thread can be had, the tasks wait for those that there are. */
static void staff(struct pool *pool)
{
    unsigned wanted = MIN(pool->running + pool->waiting.length, pool->limit);
    for (pthread_t thread;
         pool->threads < wanted && pthread_create(&thread, NULL, serve, pool) == 0;)
        pool->threads++;
    if (!pool->watched && pool->running + pool->waiting.length > MIN(pool->threads, pool->limit))
        pthread_cond_signal(&pool->backlog);
}

/* NULL if the thread is to end. */
static void *await_task(struct pool *pool)
{
    uint64_t until_ms = clock_ms() + RETIRE_MS;
    while (!pool->waiting.head || pool->running >= pool->limit) {
        if (pool->ending || (pool->threads > 1 && clock_ms() >= until_ms))
            return NULL;
        if (pool->threads > 1)
            clock_wait_until(&pool->tasks, &pool->mutex, until_ms);
        else
            pthread_cond_wait(&pool->tasks, &pool->mutex);
    }
    pool->taken++;
    return g_queue_pop_head(&pool->waiting);
}

/* These take it. */

static void *serve(void *context)
{
    struct pool *pool = context;
    pthread_mutex_lock(&pool->mutex);
    for (void *task; (task = await_task(pool));) {
        pool->running++;
        pthread_mutex_unlock(&pool->mutex);
        pool->work(task, pool->context);
        pthread_mutex_lock(&pool->mutex);
        pool->running--;
        if (!pool->waiting.head)
            pool->limit = MIN(pool->limit, pool->running + pool->size.usual);
        if (!pool->waiting.head && pool->running == 0)
            pthread_cond_signal(&pool->deserted);
    }
    if (--pool->threads == 0)
        pthread_cond_signal(&pool->deserted);
    thread_exits_leave(&pool->exits, &pool->mutex);
    return NULL;
}

static void *watch(void *context)
{
    struct pool *pool = context;
    pthread_mutex_lock(&pool->mutex);
    while (!pool->ending) {
        pool->watched = pool->waiting.head != NULL;
        if (!pool->watched) {
            pthread_cond_wait(&pool->backlog, &pool->mutex);
            continue;
        }
        uint64_t taken = pool->taken, until_ms = clock_ms() + STUCK_MS;
        while (!pool->ending && clock_wait_until(&pool->backlog, &pool->mutex, until_ms))
            continue;
        if (pool->waiting.head && pool->taken == taken) {
            pool->limit = MIN(2 * pool->limit, pool->size.most);
            pthread_cond_broadcast(&pool->tasks);
        }
        staff(pool);
    }
    pthread_mutex_unlock(&pool->mutex);
    return NULL;
}

struct pool *pool_new(GFunc work, void *context, struct pool_size size)
{
    struct pool *pool = g_new(struct pool, 1);
    *pool = (struct pool){work, context, size, .threads = 1, .limit = size.usual};
    pthread_mutex_init(&pool->mutex, NULL);
    pthread_cond_init(&pool->tasks, NULL);
    pthread_cond_init(&pool->backlog, NULL);
    pthread_cond_init(&pool->deserted, NULL);
    pthread_t first;
    thread_start(&first, serve, pool);
    if (size.most > 0)
        thread_start(&pool->watcher, watch, pool);
    return pool;
}

void pool_free(struct pool *pool)
{
    pthread_mutex_lock(&pool->mutex);
    while (pool->running > 0 || pool->waiting.head)
        pthread_cond_wait(&pool->deserted, &pool->mutex);
    pool->ending = true;
    pthread_cond_broadcast(&pool->tasks);
    pthread_cond_signal(&pool->backlog);
    while (pool->threads > 0)
        pthread_cond_wait(&pool->deserted, &pool->mutex);
    pthread_mutex_unlock(&pool->mutex);
    thread_exits_finish(&pool->exits);
    if (pool->size.most > 0)
        pthread_join(pool->watcher, NULL);
    pthread_cond_destroy(&pool->deserted);
    pthread_cond_destroy(&pool->backlog);
    pthread_cond_destroy(&pool->tasks);
    pthread_mutex_destroy(&pool->mutex);
    g_free(pool);
}

void pool_push(struct pool *pool, void *task)
{
    pthread_mutex_lock(&pool->mutex);
    g_queue_push_tail(&pool->waiting, task);
    pthread_cond_signal(&pool->tasks);
    staff(pool);
    pthread_mutex_unlock(&pool->mutex);
}
