/* How busy this machine is, and how to stay out of its way. */
#pragma once

#include "common/base/metrics.h"
#include "common/wire/messages.h"

/* Bytes of chunks that have crossed the network since the start. */
struct chunkd_traffic {
    struct counter read;      /* sent to whoever asked */
    struct counter forwarded; /* sent down a chain */
    struct counter written;   /* received as the head of a chain */
    struct counter relayed;   /* received further down */
    struct counter fetched;   /* by jobs */
    struct counter crossed;   /* the part of that from other zones */
};

/* Rates are taken between two calls of machine_measure. Starts zeroed. */
struct machine_meter {
    uint64_t at_ms;
    uint64_t busy_ticks, all_ticks;
    uint64_t moved, read, written, fetched;
    struct server_load load;
};

/* Gives cpu, memory, load and the rates, measured afresh at most twice a second. */
struct server_load machine_measure(struct machine_meter *meter,
                                   const struct chunkd_traffic *traffic);

/* For the calling thread: it gets little of a busy CPU or disk, but never nothing. */
void machine_lower_priority(void);
