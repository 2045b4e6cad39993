#include "chunkd/base/wakeup.h"

#include "common/env/clock.h"

void wakeup_init(struct wakeup *wakeup)
{
    *wakeup =
        (struct wakeup){.lock = PTHREAD_MUTEX_INITIALIZER, .changed = PTHREAD_COND_INITIALIZER};
}

void wakeup_destroy(struct wakeup *wakeup)
{
    pthread_cond_destroy(&wakeup->changed);
    pthread_mutex_destroy(&wakeup->lock);
}

void wakeup_signal(struct wakeup *wakeup)
{
    pthread_mutex_lock(&wakeup->lock);
    if (!wakeup->signalled)
        pthread_cond_broadcast(&wakeup->changed);
    wakeup->signalled = true;
    pthread_mutex_unlock(&wakeup->lock);
}

void wakeup_stop(struct wakeup *wakeup)
{
    pthread_mutex_lock(&wakeup->lock);
    wakeup->stopped = true;
    pthread_cond_broadcast(&wakeup->changed);
    pthread_mutex_unlock(&wakeup->lock);
}

static bool wait_until(struct wakeup *wakeup, uint64_t until_ms, bool for_signal)
{
    pthread_mutex_lock(&wakeup->lock);
    while (!wakeup->stopped && !(for_signal && wakeup->signalled) && clock_ms() < until_ms)
        clock_wait_until(&wakeup->changed, &wakeup->lock, until_ms);
    if (for_signal)
        wakeup->signalled = false;
    pthread_mutex_unlock(&wakeup->lock);
    return !wakeup->stopped;
}

bool wakeup_wait(struct wakeup *wakeup, uint64_t until_ms)
{
    return wait_until(wakeup, until_ms, true);
}

bool wakeup_sleep(struct wakeup *wakeup, uint64_t until_ms)
{
    return wait_until(wakeup, until_ms, false);
}

static bool is_stopped(void *wakeup)
{
    return ((struct wakeup *)wakeup)->stopped;
}

struct caller wakeup_caller(struct wakeup *wakeup)
{
    return (struct caller){.gone = is_stopped, .context = wakeup};
}
