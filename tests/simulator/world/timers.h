/* The timeouts of all fibers, in the order in which they fall due. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct timer {
    uint64_t due;
    size_t place; /* 0 while it is not set */
};

void timer_set(struct timer *timer, uint64_t due);
void timer_cancel(struct timer *timer);
struct timer *timers_first(void); /* NULL if none is set */

static inline bool timer_is_set(const struct timer *timer)
{
    return timer->place != 0;
}
