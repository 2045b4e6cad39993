/* Two threads that look for trouble before a reader meets it. The watch probes the disks and looks
 * at the sizes of chunk files; the scrub reads every sealed chunk once in each scrub interval. */
#pragma once

#include "chunkd/chunkd.h"

struct patrol {
    pthread_t watch, scrub;
};

void patrol_start(struct patrol *patrol, struct chunkd *chunkd);
void patrol_join(struct patrol *patrol); /* after the server's `stopping` bell is stopped */
