/* The master's knowledge of chunkservers and copies, and the work that keeps them in order.
 *
 * This is all that the namespace side calls. Thread-safe. Nothing here waits for a commit while it
 * holds a lock, so these may be called with a transaction open. */
#pragma once

#include "common/rpc/http_server.h"
#include "common/wire/messages.h"
#include "master/cluster/cluster_settings.h"

struct cluster;
struct master;

/* Loads the chunks and servers of the master's store. */
int cluster_open(struct master *master, const struct cluster_settings *settings,
                 struct cluster **result, struct error *error);
void cluster_add_routes(struct cluster *cluster, struct http_server *server);
void cluster_start(struct cluster *cluster); /* the background work */
void cluster_stop(struct cluster *cluster);  /* ends it, and wakes handlers that wait */
void cluster_free(struct cluster *cluster);

/* Fills in `capacity` and `chain`. -ENOSPC or -E_NO_SERVERS. */
int cluster_choose_chain(struct cluster *cluster, struct op_allocate *allocate, struct arena *arena,
                         struct error *error);

/* As in the server's latest heartbeat; 0 if it has not called this master. */
uint64_t cluster_boot_of(struct cluster *cluster, uint64_t id);

/* Fills in `servers` of each chunk in the map, and the map's own `servers`. It adds the fragments
 * of encoded chunks to `chunks`, which only ARENA_PUSH may have grown. */
void cluster_locate(struct cluster *cluster, struct chunk_map *map, struct arena *arena);

void cluster_space(struct cluster *cluster, struct space *space); /* all but `inodes` */

/* After each commit, in commit order and before its replies: the chunks whose rows it wrote or
 * deleted. */
void cluster_chunks_changed(struct cluster *cluster, const uint64_t *chunks, size_t count);

/* 0, or -E_BUSY with the reason while no change may be made: this master's store is older than
 * what the chunkservers have seen. */
int cluster_check_position(struct cluster *cluster, struct error *error);
