/* Which chunks many mounts read here, and which the master has given extra copies for that reason.
 * Thread-safe. */
#pragma once

#include "common/wire/messages.h"

struct popularity *popularity_new(void);
void popularity_free(struct popularity *popularity);

/* Returns how many copies the chunk has if it is hot, and otherwise 0. */
uint32_t popularity_note_read(struct popularity *popularity, uint64_t chunk, uint64_t reader);

/* Counts that are lost with their heartbeat are not repeated. */
void popularity_report(struct popularity *popularity, struct arena *arena,
                       struct heartbeat *heartbeat);
void popularity_obey(struct popularity *popularity, const struct heartbeat_reply *reply);
