/* Reading the stored slices of a compressed chunk from other servers, while a reader waits. It
 * remembers where the master said that chunks are, and which servers have been slow. Thread-safe.
 */
#pragma once

#include "common/rpc/chunk_transfer.h"

struct chunkd;

struct peers *peers_new(struct chunkd *chunkd);
void peers_free(struct peers *peers);

/* These two fail as gatherer_fetch does. */

int peers_measure(struct peers *peers, uint64_t chunk, uint32_t *slices, struct error *error);

/* `read` needs no address or grant. Other copies are asked only if this server `has_copy`: without
 * one, its reader had better go to them. */
int peers_read(struct peers *peers, struct chunk_read read, bool has_copy, struct error *error);

void peers_report_own_damage(struct peers *peers, uint64_t chunk, uint32_t slice);
