/* Telling chunks that are lost from those that are only out of reach, so that no read waits for
 * ever. */
#pragma once

#include "master/chunks/census/chunk_table.h"
#include "master/chunks/cluster/cluster.h"

/* Whether a server that is away may have a copy besides those that `location` lists. */
bool lost_chunks_may_have_more(const struct census *census, struct chunk *chunk,
                               const struct chunk_location *location);

/* Sets `lost` in a map that cluster_locate has filled in. Thread-safe. */
void lost_chunks_mark(struct cluster *cluster, struct chunk_map *map);
