/* Hot chunks: those that many mounts keep reading, and that get extra copies while they do.
 *
 * Chunkservers report who has read what, and the census joins their reports over periods of half of
 * hot_time. A chunk gains copies after two periods in a row, so that a single pass of many mounts
 * over a data set copies nothing. It loses them after six periods without. Extra copies are never
 * missed: a chunk without them is healthy, and a new master drops them. */
#pragma once

#include "master/chunks/census/chunk_table.h"

void heat_take_heartbeat(struct census *census, const struct heartbeat *heartbeat);
void heat_review(struct census *census);

/* How many copies its readers could use; 0 unless that is more than its policy gives it. */
unsigned heat_copies(const struct census *census, const struct chunk *chunk);

void heat_answer(const struct census *census, const struct server *server, struct arena *arena,
                 struct heartbeat_reply *reply);
