/* Changes that the cache shows, and that the master does not have yet. Each has a position, counted
 * from 1, and they are settled in that order. The changes themselves are in write/behind.h.
 *
 * Without -o writebehind there are none, and waiting for them costs nothing. */
#pragma once

#include "fuse/client/meta/node.h"

uint64_t pending_last(const struct meta *meta); /* the last position that was given out */
uint64_t pending_done(const struct meta *meta); /* the last that is settled */
bool pending_has(const struct meta *meta, const struct node *node);

void pending_hurry(struct meta *meta); /* has them all sent now */
int pending_await(struct meta *meta, const struct caller *caller, uint64_t position);
int pending_drain(struct meta *meta, const struct caller *caller);

/* For the queue. */

uint64_t pending_add(struct meta *meta); /* returns its position */
/* The change at `position` has been applied to the node. Pins it, and raises its version. */
void pending_hold(struct meta *meta, struct node *node, uint64_t position);
void pending_settle(struct meta *meta, uint64_t position);  /* it is stored, or lost */
void pending_release(struct meta *meta, struct node *node); /* once for each hold */
void pending_wake(struct meta *meta); /* those who wait for what has been settled */
