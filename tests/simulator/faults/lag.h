/* The lasting faults that leave a chunkserver up, and only make a part of it slow. */
#pragma once

#include "tests/simulator/world/node.h"

enum lag_kind {
    LAG_SLOW_DISK,
    LAG_HUNG_DISK,
    LAG_SLOW_LINK,
};

void lag_begin(struct node *victim, enum lag_kind kind);
void lag_end(void); /* once checks/pace.h is done with it */
