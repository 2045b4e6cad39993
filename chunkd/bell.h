/* What a background thread sleeps on: it wakes for news, at a set time, or to stop. Thread-safe. */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

#include "common/env/caller.h"

struct bell {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    bool rung;
    _Atomic bool stopped;
};

void bell_init(struct bell *bell);
void bell_destroy(struct bell *bell);
void bell_ring(struct bell *bell);
void bell_stop(struct bell *bell);

/* Both return false once the bell is stopped. bell_wait also ends at a ring, even an earlier one.
 */
bool bell_wait(struct bell *bell, uint64_t until_ms);
bool bell_sleep(struct bell *bell, uint64_t until_ms);

struct caller bell_caller(struct bell *bell); /* gone once the bell is stopped */
