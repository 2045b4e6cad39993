/* Whether something keeps happening: three times in the last second and a half. Starts zeroed. */
#pragma once

#include "common/env/clock.h"

enum {
    HABIT_MS = 1500
};

struct habit {
    uint64_t at_ms[3]; /* the oldest first */
};

static inline void habit_note(struct habit *habit)
{
    *habit = (struct habit){{habit->at_ms[1], habit->at_ms[2], clock_ms()}};
}

static inline bool habit_holds(const struct habit *habit)
{
    return habit->at_ms[0] && clock_ms() - habit->at_ms[0] < HABIT_MS;
}
