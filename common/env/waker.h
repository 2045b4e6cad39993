/* Gets work going again that waits without a thread. */
#pragma once

/* Waking is thread-safe and never waits, so it may be done under any lock. If it comes before the
 * work has begun to wait, that wait ends at once. Waking too often does no harm. */
struct waker {
    void (*wake)(struct waker *waker);
};

static inline void waker_wake(struct waker *waker)
{
    if (waker)
        waker->wake(waker);
}
