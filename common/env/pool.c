#include "common/env/pool.h"

#include <pthread.h>

#include "common/env/clock.h"

enum {
    STUCK_MS = 200 /* with tasks waiting, and none taken */
};

struct pool {
    GFunc work;
    void *context;
    struct pool_size size;
    GThreadPool *threads; /* runs tasks, and the pool itself as the task of watching */

    pthread_mutex_t mutex;
    pthread_cond_t idle; /* the last task has ended, or the watch has */
    GQueue waiting;
    unsigned running, limit;
    uint64_t taken; /* from `waiting`, ever */
    bool watched;
};

/* These need the mutex. */

static void start(struct pool *pool, void *task)
{
    pool->running++;
    g_thread_pool_push(pool->threads, task, NULL);
}

static void watch(struct pool *pool)
{
    while (pool->waiting.head) {
        uint64_t taken = pool->taken, until_ms = clock_ms() + STUCK_MS;
        while (pool->waiting.head && clock_ms() < until_ms)
            clock_wait_until(&pool->idle, &pool->mutex, until_ms);
        if (pool->waiting.head && pool->taken == taken)
            pool->limit = MIN(2 * pool->limit, pool->size.most);
        while (pool->waiting.head && pool->running < pool->limit)
            start(pool, g_queue_pop_head(&pool->waiting));
    }
    pool->watched = false;
}

static void work_off(struct pool *pool, void *task)
{
    for (; task; task = g_queue_pop_head(&pool->waiting), pool->taken++) {
        pthread_mutex_unlock(&pool->mutex);
        pool->work(task, pool->context);
        pthread_mutex_lock(&pool->mutex);
    }
    pool->running--;
    pool->limit = MIN(pool->limit, pool->running + pool->size.usual);
}

/* These take it. */

static void run(void *task, void *context)
{
    struct pool *pool = context;
    pthread_mutex_lock(&pool->mutex);
    if (task == pool)
        watch(pool);
    else
        work_off(pool, task);
    if (pool->running == 0)
        pthread_cond_broadcast(&pool->idle);
    pthread_mutex_unlock(&pool->mutex);
}

struct pool *pool_new(GFunc work, void *context, struct pool_size size)
{
    struct pool *pool = g_new(struct pool, 1);
    *pool = (struct pool){work, context, size, .limit = size.usual};
    pthread_mutex_init(&pool->mutex, NULL);
    pthread_cond_init(&pool->idle, NULL);
    pool->threads = g_thread_pool_new(run, pool, (int)MAX(size.usual, size.most + 1), FALSE, NULL);
    return pool;
}

void pool_free(struct pool *pool)
{
    pthread_mutex_lock(&pool->mutex);
    while (pool->running > 0 || pool->watched)
        pthread_cond_wait(&pool->idle, &pool->mutex);
    pthread_mutex_unlock(&pool->mutex);
    g_thread_pool_free(pool->threads, FALSE, TRUE);
    pthread_cond_destroy(&pool->idle);
    pthread_mutex_destroy(&pool->mutex);
    g_free(pool);
}

void pool_push(struct pool *pool, void *task)
{
    pthread_mutex_lock(&pool->mutex);
    if (pool->running < pool->limit)
        start(pool, task);
    else
        g_queue_push_tail(&pool->waiting, task);
    if (pool->waiting.head && pool->size.most > 0 && !pool->watched) {
        pool->watched = true;
        g_thread_pool_push(pool->threads, pool, NULL);
    }
    pthread_mutex_unlock(&pool->mutex);
}
