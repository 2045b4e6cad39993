/* Finding out what a mount that is gone has left in a chunk: each member of the chain is told to
 * refuse appends, and to report its last note. common/messages/tails.def has the rules.
 *
 * An append is acknowledged only by the whole chain. So one report shows that no later one is, and
 * every sound copy has all that were. Further reports are needed only because a copy may be damaged
 * in a way that looks like an append which never came. */
#pragma once

#include "master/chunks/census/servers.h"

struct cluster;

/* -E_BUSY, with a sentence for `status`, if a replay has long been waiting. It takes the lock. */
int fences_check(struct cluster *cluster, struct error *error);

/* The rest need the cluster's lock. */

void fences_free(struct cluster *cluster);
/* Takes the outcomes of its jobs from a heartbeat, and adds those that are due to the reply. */
void fences_exchange(struct cluster *cluster, const struct server *server,
                     const struct heartbeat *heartbeat, struct arena *arena,
                     struct heartbeat_reply *reply);

/* Has the chunk fenced. True once enough of its chain has reported, and then `op` is filled in. */
bool fences_gather(struct cluster *cluster, uint64_t chunk, const struct chunk_row *row,
                   struct arena *arena, struct op_replay_tails *op);
void fences_forget(struct cluster *cluster, uint64_t chunk);
