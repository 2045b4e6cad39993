#include "chunkd/bell.h"

#include "common/env/clock.h"

void bell_init(struct bell *bell)
{
    *bell = (struct bell){.lock = PTHREAD_MUTEX_INITIALIZER, .changed = PTHREAD_COND_INITIALIZER};
}

void bell_destroy(struct bell *bell)
{
    pthread_cond_destroy(&bell->changed);
    pthread_mutex_destroy(&bell->lock);
}

void bell_ring(struct bell *bell)
{
    pthread_mutex_lock(&bell->lock);
    if (!bell->rung)
        pthread_cond_broadcast(&bell->changed);
    bell->rung = true;
    pthread_mutex_unlock(&bell->lock);
}

void bell_stop(struct bell *bell)
{
    pthread_mutex_lock(&bell->lock);
    bell->stopped = true;
    pthread_cond_broadcast(&bell->changed);
    pthread_mutex_unlock(&bell->lock);
}

static bool wait_until(struct bell *bell, uint64_t until_ms, bool for_ring)
{
    pthread_mutex_lock(&bell->lock);
    while (!bell->stopped && !(for_ring && bell->rung) && clock_ms() < until_ms)
        clock_wait_until(&bell->changed, &bell->lock, until_ms);
    if (for_ring)
        bell->rung = false;
    pthread_mutex_unlock(&bell->lock);
    return !bell->stopped;
}

bool bell_wait(struct bell *bell, uint64_t until_ms)
{
    return wait_until(bell, until_ms, true);
}

bool bell_sleep(struct bell *bell, uint64_t until_ms)
{
    return wait_until(bell, until_ms, false);
}

static bool is_stopped(void *bell)
{
    return ((struct bell *)bell)->stopped;
}

struct caller bell_caller(struct bell *bell)
{
    return (struct caller){.gone = is_stopped, .context = bell};
}
