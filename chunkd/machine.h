/* How busy this machine is, and how to stay out of its way. */
#pragma once

#include "common/messages.h"

/* Rates are taken between two calls of machine_measure. Starts zeroed. */
struct machine_meter {
    uint64_t at_ms;
    uint64_t busy_ticks, all_ticks;
    uint64_t traffic;
    struct server_load load;
};

/* Gives cpu, memory, load and network_rate, measured afresh at most twice a second. `traffic` is
 * the bytes that were moved since the start. */
struct server_load machine_measure(struct machine_meter *meter, uint64_t traffic);

/* For the calling thread: it gets little of a busy CPU or disk, but never nothing. */
void machine_lower_priority(void);
