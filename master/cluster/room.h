/* What the trash needs to know, and to ask, when space runs short. Thread-safe. */
#pragma once

#include "master/cluster/cluster.h"

/* As cluster_space, but dead bytes count as free. False while servers are away, so that the figure
 * may be too low. */
bool room_measure(struct cluster *cluster, struct space *space);

/* Has empty chunks deleted without waiting for gc_delay. */
void room_hurry(struct cluster *cluster);
