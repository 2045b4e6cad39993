/* Whether a disk, or the link to the master, is slow. It is judged against the others of the
 * cluster, and only by what lasts. No lock or clock. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* From the master. */
struct yardstick {
    uint64_t least_us; /* no shorter delay is slow; 0 if none is */
    uint64_t usual_us; /* of the others; 0 while too few have been timed */
};

/* Zeroed, it says that all is well. */
struct verdict {
    bool slow;
    bool in_doubt;     /* the latest delay spoke against it */
    uint64_t doubt_ms; /* and so have all for this long */
};

/* Takes in the least delay of the last `elapsed_ms`. True if that has changed the verdict. */
bool verdict_weigh(struct verdict *verdict, struct yardstick yardstick, uint64_t delay_us,
                   uint64_t elapsed_ms);

/* A wait in which `work` bytes were moved for others is shared out among them, so that being busy
 * is not being slow. Never 0. */
uint64_t verdict_own_delay_us(uint64_t waited_us, uint64_t work);
