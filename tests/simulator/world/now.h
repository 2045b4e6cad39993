/* The true time of the simulated world, in nanoseconds. The product sees only its node's clock. */
#pragma once

#include <stdint.h>

#define US UINT64_C(1000)
#define MS (1000 * US)
#define SECOND (1000 * MS)
#define MINUTE (60 * SECOND)
#define NEVER UINT64_MAX

uint64_t now(void);            /* later at each call, so that it orders all events */
void now_reach(uint64_t time); /* for the scheduler */

/* As HH:MM:SS.ffffff, or "never". */
struct time_text {
    char text[32];
};
struct time_text time_text(uint64_t time);
