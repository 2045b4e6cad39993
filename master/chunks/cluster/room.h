/* What credit and the trash need to know, and to ask, when space runs short. Thread-safe. */
#pragma once

#include "master/chunks/cluster/cluster.h"

/* As cluster_space, but dead bytes count as free. False while servers are away, so that the figure
 * may be too low. */
bool room_measure(struct cluster *cluster, struct space *space);

/* In bytes as cluster_space counts them. */
struct room_outlook {
    uint64_t reported;    /* free, by the latest heartbeats */
    uint64_t sure;        /* less what has been committed and may not be in those */
    uint64_t tight_below; /* with less, the room may be spread too thin for a long append */
    uint64_t chunk_bytes;
    uint32_t copies, hosts; /* as in credit_terms */
    bool known;             /* enough chunkservers are there that a lack of room is real */
};
struct room_outlook room_look(struct cluster *cluster, uint32_t policy);

/* Has empty chunks deleted without waiting for gc_delay. */
void room_hurry(struct cluster *cluster);
