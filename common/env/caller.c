#include "common/env/caller.h"

#include <errno.h>
#include <glib.h>

#include "common/env/clock.h"

enum {
    BACKOFF_FIRST_MS = 2,
    BACKOFF_LONGEST_MS = 500
};

int caller_check(const struct caller *caller)
{
    if (!caller)
        return 0;
    if (caller->deadline_ms && clock_ms() >= caller->deadline_ms)
        return -ETIMEDOUT;
    return caller->gone && caller->gone(caller->context) ? -EINTR : 0;
}

int caller_wait(const struct caller *caller, pthread_cond_t *cond, pthread_mutex_t *mutex,
                uint64_t *checked_ms)
{
    if (!*checked_ms)
        *checked_ms = clock_ms();
    if (clock_wait_until(cond, mutex, *checked_ms + CALLER_CHECK_MS))
        return 0;
    *checked_ms = clock_ms();
    pthread_mutex_unlock(mutex);
    int code = caller_check(caller);
    pthread_mutex_lock(mutex);
    return code;
}

int backoff_wait(struct backoff *backoff, uint32_t at_least_ms, const struct caller *caller)
{
    uint32_t pause_ms =
        MIN((uint32_t)BACKOFF_FIRST_MS << MIN(backoff->tries, 16U), (uint32_t)BACKOFF_LONGEST_MS);
    backoff->tries++;
    uint64_t left_ms = MAX(pause_ms / 2, at_least_ms) + random_id() % (pause_ms / 2 + 1);
    int code = 0;
    while (left_ms > 0 && code == 0) {
        uint64_t step_ms = MIN(left_ms, (uint64_t)CALLER_CHECK_MS);
        g_usleep(step_ms * 1000);
        left_ms -= step_ms;
        code = caller_check(caller);
    }
    return code;
}
