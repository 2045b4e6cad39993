/* How short of room the cluster is, and what gives way for that. Plain functions on the census.
 *
 * The *slack* is the room that is free or dead. Cleaning is cheaper the more of it stays dead, so
 * the cleaner keeps only a small part of it free: the `goal`. Below that, or with hardly any room,
 * the cluster is *pressed*, and every delay that is only a courtesy is dropped.
 *
 * Bytes are counted as in `df`: one stands for the default number of copies. */
#pragma once

#include "master/chunks/census/chunk_table.h"

enum {
    /* The part of the slack that is kept free. Under even overwrites at 80% full, an eighth adds a
     * seventh to the bytes written. */
    GOAL_SHARE = 8
};

/* Measures anew. The planner calls it as time passes, and the cleaner before it decides. */
void pressure_review(struct census *census);

/* A writer is waiting for `bytes`. It says so again for as long as it waits. */
void pressure_note_waiter(struct census *census, uint64_t bytes);
bool pressure_has_waiters(const struct census *census);
/* So much of what is free is of no use to writers for now. That too is said again and again. */
void pressure_note_withheld(struct census *census, uint64_t bytes);
void pressure_note_progress(struct census *census); /* room has come back */

bool pressure_is_on(const struct census *census);

/* How long bytes stay where they are once nothing reads them from there. */
uint64_t pressure_keep_ms(const struct census *census);

/* When a chunkserver is to call again, if that is before its next heartbeat; or 0. */
uint64_t pressure_call_again_ms(const struct census *census);

/* Bytes that cleaning and deleting can free, or are freeing. */
uint64_t pressure_reclaimable(const struct census *census);
/* The part of those that needs no more copying. */
uint64_t pressure_emptied(const struct census *census);

/* Whether a live chunkserver has deletes to do, or has yet to report the room that they made. */
bool pressure_awaits_deletes(const struct census *census);

/* The cleaner's search with this number has found nothing to do. It began at so many `changes`. */
void pressure_note_exhaustion(struct census *census, uint64_t search, uint64_t changes);
/* And no chunk has changed since. */
bool pressure_is_exhausted(const struct census *census);

/* What is left of the room beside that which is kept for fallocate. */
uint64_t pressure_beside_preallocated(const struct census *census, uint64_t room);
