/* Moves live bytes into new chunks, many at once. For each layout it
 *
 * 1. adds a sealed chunk that nothing points to,
 * 2. has each of the chunk's servers fill its copy, from its own disk as far as it can,
 * 3. once the copies agree, points at it the extents that still lie in what was copied, a few in
 *    each operation.
 *
 * A compressed chunk is filled by one server first, and the others check its frames as they copy
 * them. If that one finds that the bytes do not compress, their chunks are marked so instead.
 *
 * Chunks never change, so step 3 is right whatever has happened to the files meanwhile. A crash at
 * any point leaves, at worst, a chunk that is empty or partly live, like any other.
 *
 * One thread uses a mover. It holds the cluster's lock, which these let go of while they commit. */
#pragma once

#include "master/chunks/compact/layout.h"
#include "master/tasks/task_context.h"

/* Of the moves that are hurried, or of the others. */
struct move_counts {
    size_t running;
    uint64_t gain; /* that the running ones will free, as `df` counts */
    uint64_t done, failed;
};

struct mover *mover_new(const struct task_context *context);
void mover_free(struct mover *mover);

/* Takes the finished layout over, even if it fails: with -E_BUSY while the best servers have enough
 * to do, with -E_NO_SERVERS if too few are up and have room, or as a commit does. */
int mover_start(struct mover *mover, struct layout *layout);

bool mover_is_paused(const struct mover *mover); /* for a moment, after a failed commit */

/* Takes the moves as far as they can go without waiting, but finishes one at most. True if it did.
 * Call it whenever the cluster has made progress. */
bool mover_advance(struct mover *mover);

const struct move_counts *mover_counts(const struct mover *mover, bool hurried);
