/* The lasting faults that leave a chunkserver up, and only make a part of it slow. */
#pragma once

#include "tests/simulator/world/node.h"

enum lag_kind {
    LAG_SLOW_DISK,
    LAG_HUNG_DISK,
    LAG_SLOW_LINK,
};

void lag_begin(struct node *victim, enum lag_kind kind);
/* Stops or kills a chunkserver with a hung disk beside a sound one, and starts it again. */
void lag_restart(void);
void lag_end(void); /* once checks/pace.h is done with it */
