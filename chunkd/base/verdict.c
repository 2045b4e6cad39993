#include "chunkd/base/verdict.h"

#include <glib.h>

enum {
    SLOW_FACTOR = 8,
    LASTING_MS = 2500,
    WORK_OF_ONE_WAIT = 4 << 20,
};

bool verdict_weigh(struct verdict *verdict, struct yardstick yardstick, uint64_t delay_us,
                   uint64_t elapsed_ms)
{
    bool stands_out =
        yardstick.usual_us ? delay_us / SLOW_FACTOR > yardstick.usual_us : verdict->slow;
    bool slow = yardstick.least_us && delay_us >= yardstick.least_us && stands_out;
    verdict->doubt_ms = verdict->in_doubt ? verdict->doubt_ms + elapsed_ms : 0;
    verdict->in_doubt = slow != verdict->slow;
    if (!verdict->in_doubt || verdict->doubt_ms < LASTING_MS)
        return false;
    *verdict = (struct verdict){.slow = slow};
    return true;
}

uint64_t verdict_own_delay_us(uint64_t waited_us, uint64_t work)
{
    uint64_t delay_us = (uint64_t)((double)waited_us / (1 + (double)work / WORK_OF_ONE_WAIT));
    return MAX(delay_us, 1);
}
