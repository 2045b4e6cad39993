/* The part that knows chunks and nothing of files. It owns their locations and the health of their
 * servers (copies.h), the cache of their bytes (piece.h), and the grant to read them (grant.h). */
#pragma once

#include "fuse/client/session/session.h"

struct chunks;

struct chunks *chunks_new(struct core *core, struct session *session);
/* Without the mutex, before any read, if the settings ask for one. */
void chunks_open_disk_cache(struct chunks *chunks, uint64_t cluster);
void chunks_free(struct chunks *chunks);
void chunks_count(const struct chunks *chunks, struct client_counters *counters);
