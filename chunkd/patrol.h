/* Two threads that look for trouble before a reader meets it. The watch probes the disks and looks
 * at the sizes of chunk files; the scrub reads every sealed chunk once in each scrub interval. */
#pragma once

#include "chunkd/chunkd.h"

struct patrol {
    pthread_t watch, scrub;
};

/* Whether the watch has been kept waiting for disk_timeout. It looks at every disk, and flushes
 * each whenever the cluster has changed. This call never blocks. */
bool patrol_is_stuck(const struct chunkd *chunkd);

void patrol_start(struct patrol *patrol, struct chunkd *chunkd);
void patrol_join(struct patrol *patrol); /* after the server's `stopping` bell is stopped */
