/* Turns the census into jobs and operations, a few milliseconds at a time.
 *
 * A chunk is visited when something about it changes, and by surveys, which go through all chunks
 * after a change to a server and now and then. A visit decides from the chunk's present state
 * alone, so whatever could not be done is simply found again. Transfers wait in queues, by urgency.
 */
#pragma once

#include "master/chunks/census/chunk_table.h"

/* Lets time pass. */
void planner_advance(struct census *census, uint64_t elapsed_ms);

/* Visits some chunks. True if more are waiting. */
bool planner_step(struct census *census);

/* Starts some transfers, the most urgent first. True if more could be started now. */
bool planner_dispatch(struct census *census);

/* Whether the census's counts of health are up to date. */
bool planner_is_sure(const struct census *census);
