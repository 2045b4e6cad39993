#include "chunkd/store/disk_timing.h"

#include <string.h>

#include "chunkd/base/verdict.h"
#include "common/base/metrics.h"
#include "common/env/clock.h"

enum {
    CACHED_US = 2000,      /* a quicker call says nothing of what the disk can do */
    SEEK_WORK = 256 << 10, /* what a hard disk could have moved in the time of one seek */
};

void disk_call_begin(struct disk_timing *timing, struct disk_call *call)
{
    pthread_mutex_lock(&timing->lock);
    *call = (struct disk_call){.timing = timing,
                               .link.data = call,
                               .serial = ++timing->last_serial,
                               .began_us = metrics_now_us(),
                               .work_before = timing->work};
    g_queue_push_tail_link(&timing->calls, &call->link);
    pthread_mutex_unlock(&timing->lock);
}

static uint64_t age_us(const struct disk_call *call)
{
    return call ? metrics_now_us() - call->began_us : 0;
}

static uint64_t delay_of(const struct disk_call *call)
{
    return call ? verdict_own_delay_us(age_us(call), call->timing->work - call->work_before) : 0;
}

void disk_call_end(struct disk_call *call, uint64_t bytes)
{
    struct disk_timing *timing = call->timing;
    pthread_mutex_lock(&timing->lock);
    g_queue_unlink(&timing->calls, &call->link);
    if (age_us(call) >= CACHED_US) {
        uint64_t delay_us = delay_of(call);
        timing->longest_us = MAX(timing->longest_us, delay_us);
        timing->work += MAX(bytes, SEEK_WORK);
    }
    pthread_mutex_unlock(&timing->lock);
}

void disk_call_end_trial(struct disk_call *call)
{
    struct disk_timing *timing = call->timing;
    pthread_mutex_lock(&timing->lock);
    g_queue_unlink(&timing->calls, &call->link);
    uint64_t delay_us = delay_of(call);
    memmove(timing->trials + 1, timing->trials, sizeof timing->trials - sizeof *timing->trials);
    timing->trials[0] = (struct trial){delay_us, clock_ms()};
    timing->longest_us = MAX(timing->longest_us, delay_us);
    if (!timing->quickest_us || delay_us < timing->quickest_us)
        timing->quickest_us = delay_us;
    pthread_mutex_unlock(&timing->lock);
}

uint64_t disk_timing_take_longest(struct disk_timing *timing)
{
    pthread_mutex_lock(&timing->lock);
    uint64_t longest_us = delay_of(g_queue_peek_head(&timing->calls));
    longest_us = MAX(longest_us, timing->longest_us);
    timing->longest_us = 0;
    pthread_mutex_unlock(&timing->lock);
    return longest_us;
}

uint64_t disk_timing_oldest_ms(struct disk_timing *timing)
{
    pthread_mutex_lock(&timing->lock);
    uint64_t oldest_ms = age_us(g_queue_peek_head(&timing->calls)) / 1000;
    pthread_mutex_unlock(&timing->lock);
    return oldest_ms;
}

bool disk_timing_is_idle(struct disk_timing *timing)
{
    pthread_mutex_lock(&timing->lock);
    bool idle = timing->calls.length == 0;
    pthread_mutex_unlock(&timing->lock);
    return idle;
}

uint64_t disk_timing_freeze(struct disk_timing *timing)
{
    pthread_mutex_lock(&timing->lock);
    return timing->calls.length ? age_us(g_queue_peek_head(&timing->calls)) + 1 : 0;
}

void disk_timing_thaw(struct disk_timing *timing)
{
    pthread_mutex_unlock(&timing->lock);
}

struct disk_delays disk_timing_review(struct disk_timing *timing, uint64_t recent_ms,
                                      uint64_t long_us)
{
    pthread_mutex_lock(&timing->lock);
    const struct disk_call *oldest = g_queue_peek_head(&timing->calls);
    uint64_t dragging_us = delay_of(oldest), now_ms = clock_ms();
    dragging_us = dragging_us >= long_us ? dragging_us : 0;
    struct disk_delays delays = {dragging_us, dragging_us, oldest ? oldest->serial : 0,
                                 age_us(oldest) / 1000};
    for (size_t i = 0; i < TRIALS_KEPT && now_ms - timing->trials[i].ended_ms <= recent_ms; i++) {
        delays.least_us = MAX(delays.least_us, timing->trials[0].delay_us);
        delays.most_us = MAX(delays.most_us, timing->trials[i].delay_us);
    }
    if (timing->quickest_us)
        delays.least_us = timing->quickest_us;
    timing->quickest_us = 0;
    pthread_mutex_unlock(&timing->lock);
    return delays;
}
