/* Telling chunks that are lost from those that are only out of reach, so that no read waits for
 * ever. */
#pragma once

#include "master/cluster/cluster.h"

/* Sets `lost` in a map that cluster_locate has filled in. Thread-safe. */
void lost_chunks_mark(struct cluster *cluster, struct chunk_map *map);
