/* What a background thread sleeps on: it wakes for news, at a set time, or to stop. Thread-safe. */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

#include "common/env/caller.h"

struct wakeup {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    bool signalled;
    _Atomic bool stopped;
};

void wakeup_init(struct wakeup *wakeup);
void wakeup_destroy(struct wakeup *wakeup);
void wakeup_signal(struct wakeup *wakeup);
void wakeup_stop(struct wakeup *wakeup);

/* Both return false once the wakeup is stopped. wakeup_wait also ends at a signal, even an earlier
 * one. */
bool wakeup_wait(struct wakeup *wakeup, uint64_t until_ms);
bool wakeup_sleep(struct wakeup *wakeup, uint64_t until_ms);

struct caller wakeup_caller(struct wakeup *wakeup); /* gone once the wakeup is stopped */
