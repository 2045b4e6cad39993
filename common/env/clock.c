#include "common/env/clock.h"

#include <glib.h>
#include <sys/random.h>

#include "common/base/error.h"

enum {
    DRIFT_SHARE = 20 /* clocks may differ in speed by a part in this many */
};

static uint64_t read_ms(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return clock_to_ms(now);
}

uint64_t clock_ms(void)
{
    return read_ms(CLOCK_BOOTTIME);
}

uint64_t clock_awake_ms(void)
{
    return read_ms(CLOCK_MONOTONIC);
}

uint64_t clock_lease_end_ms(uint64_t sent_ms, uint64_t lease_ms)
{
    return sent_ms + lease_ms - lease_ms / DRIFT_SHARE;
}

struct timespec clock_wall(void)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return now;
}

uint64_t clock_to_ms(struct timespec time)
{
    return time.tv_sec < 0 ? 0 : (uint64_t)time.tv_sec * 1000 + (uint64_t)time.tv_nsec / 1000000;
}

struct timespec clock_from_ms(uint64_t ms)
{
    return (struct timespec){(time_t)(ms / 1000), (long)(ms % 1000) * 1000000};
}

int clock_compare(struct timespec a, struct timespec b)
{
    if (a.tv_sec != b.tv_sec)
        return a.tv_sec < b.tv_sec ? -1 : 1;
    return (a.tv_nsec > b.tv_nsec) - (a.tv_nsec < b.tv_nsec);
}

bool clock_wait_us(pthread_cond_t *cond, pthread_mutex_t *mutex, uint64_t wait_us)
{
    /* A condition variable cannot wait on CLOCK_BOOTTIME. */
    struct timespec end;
    clock_gettime(CLOCK_MONOTONIC, &end);
    uint64_t nanoseconds = (uint64_t)end.tv_nsec + wait_us * 1000;
    end.tv_sec += (time_t)(nanoseconds / 1000000000);
    end.tv_nsec = (long)(nanoseconds % 1000000000);
    return pthread_cond_clockwait(cond, mutex, CLOCK_MONOTONIC, &end) == 0;
}

bool clock_wait_until(pthread_cond_t *cond, pthread_mutex_t *mutex, uint64_t until_ms)
{
    uint64_t now = clock_ms();
    if (now >= until_ms)
        return false;
    return clock_wait_us(cond, mutex, 1000 * MIN(until_ms - now, UINT64_C(3600) * 1000)) ||
           clock_ms() < until_ms;
}

uint64_t random_id(void)
{
    uint64_t id = 0;
    while (id == 0)
        INVARIANT(getrandom(&id, sizeof id, 0) == sizeof id || errno == EINTR);
    return id;
}
