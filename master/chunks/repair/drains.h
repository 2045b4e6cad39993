/* Whether a drain can finish. Plain functions on the census.
 *
 * A server keeps only the last of its draining copies that repair found no place for. Each survey
 * tries them all again, so one that is stuck for good is soon that last one. */
#pragma once

#include "master/chunks/census/chunk_table.h"

/* No server could take a copy of the chunk, or a fragment of it. */
void drains_note_refusal(struct census *census, struct chunk *chunk);

/* Why a copy that must leave the server, or a disk of it, has nowhere to go even after the work
 * that is under way; or NULL. */
const char *drains_obstacle(const struct census *census, const struct server *server,
                            struct arena *arena);
