#include "fuse/client/chunks/hedge.h"

#include <glib.h>

#include "common/env/clock.h"

enum {
    PATIENCE_FACTOR = 4,
    PATIENCE_MS_LEAST = 30, /* a hard disk with a short queue takes as long */
    PATIENCE_MS_MAX = 2000,
    USUAL_WEIGHT = 8,
    LAG_MS = 1000, /* doubles with each strike */
    STRIKES_MAX = 4,
};

uint64_t hedge_patience_ms(const struct hedging *hedging)
{
    return CLAMP(hedging->usual_us * PATIENCE_FACTOR / 1000, PATIENCE_MS_LEAST, PATIENCE_MS_MAX);
}

void hedge_note_answer(struct hedging *hedging, struct lag *lag, uint64_t waited_ms)
{
    if (lag->strikes > 0 && waited_ms < hedge_patience_ms(hedging))
        lag->strikes--;
    hedging->usual_us = (hedging->usual_us * (USUAL_WEIGHT - 1) + waited_ms * 1000) / USUAL_WEIGHT;
}

/* Reads that were under way together count once. */
void hedge_note_overtaken(struct lag *lag)
{
    if (hedge_is_lagging(lag))
        return;
    lag->until_ms = clock_ms() + ((uint64_t)LAG_MS << lag->strikes);
    lag->strikes = MIN(lag->strikes + 1, STRIKES_MAX);
}

bool hedge_is_lagging(const struct lag *lag)
{
    return clock_ms() < lag->until_ms;
}
