/* Work on a thread of its own, which whoever waits for it may give up on. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct errand;

/* `context` is the work's to free, since it may outlast the caller. */
struct errand *errand_start(void (*work)(void *context), void *context);
/* Whether it has ended by `until_ms`, on clock_ms. With 0 it does not wait. */
bool errand_wait(struct errand *errand, uint64_t until_ms);
void errand_release(struct errand *errand); /* the work goes on, if it has not ended */
