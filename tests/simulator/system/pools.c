/* GLib's pools of threads. */
#include "tests/simulator/system/own.h"
#include "tests/simulator/world/node.h"

struct pool {
    GFunc function;
    void *context;
    int workers, workers_max; /* the second is -1 for no limit */
    GQueue tasks;
    struct waiters drained;
};

static void work(void *context)
{
    struct pool *pool = context;
    while (pool->tasks.head) {
        void *task = g_queue_pop_head(&pool->tasks);
        fiber_preempt();
        pool->function(task, pool->context);
    }
    if (--pool->workers == 0)
        fiber_wake_all(&pool->drained);
}

struct pool *OWN(g_thread_pool_new)(GFunc function, void *context, int workers_max,
                                    gboolean exclusive, GError **error)
{
    struct pool *pool = g_new(struct pool, 1);
    *pool = (struct pool){.function = function, .context = context, .workers_max = workers_max};
    return pool;
}

gboolean OWN(g_thread_pool_push)(struct pool *pool, void *task, GError **error)
{
    g_queue_push_tail(&pool->tasks, task);
    if (pool->workers != pool->workers_max) {
        pool->workers++;
        fiber_start(node_current(), work, pool);
    }
    return true;
}

void OWN(g_thread_pool_free)(struct pool *pool, gboolean immediate, gboolean wait)
{
    if (immediate)
        g_queue_clear(&pool->tasks);
    while (wait && pool->workers)
        fiber_wait(&pool->drained, NEVER);
    if (!pool->workers)
        g_free(pool);
}

OWN_AS_NOTHING(g_thread_pool_set_max_unused_threads)
