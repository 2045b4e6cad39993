/* The master's knowledge of chunkservers and copies, under its lock.
 *
 * This is all that commits and views call. Thread-safe. Nothing here waits for a commit while it
 * holds a lock, so these may be called with a transaction open. */
#pragma once

#include "common/wire/messages.h"
#include "master/chunks/census/cluster_settings.h"
#include "master/log/journal.h"

struct cluster;

/* Begins to load the census (loading.h). The store and the journal must outlive the result. */
int cluster_open(struct store *store, struct journal *journal,
                 const struct cluster_settings *settings, struct cluster **result,
                 struct error *error);
void cluster_configure(struct cluster *cluster, const struct cluster_settings *settings);
void cluster_stop(struct cluster *cluster); /* every wait ends, now and later */
void cluster_free(struct cluster *cluster);

/* Fills in `capacity` and `chain`. -ENOSPC or -E_NO_SERVERS. */
int cluster_choose_chain(struct cluster *cluster, struct op_allocate *allocate, struct arena *arena,
                         struct error *error);

uint32_t cluster_chunk_salt(const struct cluster *cluster); /* for chunks_new_id */

/* As in the server's latest heartbeat; 0 if it has not called this master. */
uint64_t cluster_boot_of(struct cluster *cluster, uint64_t id);

/* Fills in `servers` of each chunk in the map, and the map's own `servers`. It adds the fragments
 * of encoded chunks to `chunks`, which only ARENA_PUSH may have grown. */
void cluster_locate(struct cluster *cluster, struct chunk_map *map, struct arena *arena);

/* After each commit, in commit order and before its replies: the chunks whose rows it wrote or
 * deleted, if any. It does not wait for the lock. */
void cluster_chunks_changed(struct cluster *cluster, const uint64_t *chunks, size_t count);
/* Has the next such call read the holds anew, before any chunk. */
void cluster_holds_changed(struct cluster *cluster);
void cluster_policies_changed(struct cluster *cluster); /* likewise */

/* 0, or -E_BUSY with the reason while no change may be made: this master's store is older than
 * what the chunkservers have seen. */
int cluster_check_position(struct cluster *cluster, struct error *error);
/* Suspends that check, for a change that must be made before any chunkserver can call. */
void cluster_waive_position(struct cluster *cluster, bool waived);
/* Whether some chunkservers have yet to call this master, and are not late. */
bool cluster_awaits_servers(struct cluster *cluster);
