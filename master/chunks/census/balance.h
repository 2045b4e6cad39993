/* Which copies to move so that the servers fill evenly. Plain functions on the census.
 *
 * At leisure, each server is brought within `rebalance_percent` of its share. That is too coarse
 * for a cluster that is nearly full: a write needs room on several hosts, so what is left on one or
 * two is *stranded*. While the cluster is pressed, copies go from the fullest servers to those. */
#pragma once

#include "master/chunks/census/placement.h"

void balance_review(struct census *census); /* finds the hosts with stranded room */

/* Whether a copy or a fragment of the chunk might be moved now. */
bool balance_concerns(const struct census *census, const struct chunk *chunk);
/* The index of the holder that should give its copy up, or -1. */
int balance_find_source(const struct census *census, const struct holders *holders);
/* Each such move brings the two closer, so balancing comes to an end. */
bool balance_evens_out(const struct census *census, const struct server *from,
                       const struct server *to, uint64_t bytes);

/* For a writer that finds no other room coming: whether moves may yet make some. `surveys` is their
 * number when the question came up, so that it waits for one more at most. */
bool balance_promises_room(struct census *census, uint64_t surveys);
