/* Giving leases back: when the master recalls one, when a node is evicted, and all at once.
 *
 * A lease goes back only after the outer cache has stopped using it. That never needs a request of
 * our own, unless the lease is exclusive. */
#pragma once

#include "fuse/client/meta/meta.h"

/* Taken before a request, to tell afterwards what overtook its reply:
 *   1. The master answers, and grants a lease.
 *   2. It recalls that lease, and the poll brings the recall first. We release it.
 *   3. The answer arrives, with a lease that the master no longer knows of. */
struct ticket {
    uint64_t epoch, notes, clock;
};

struct ticket recall_ticket(const struct meta *meta);
void recall_note_orphan(struct meta *meta, uint64_t ino);

void recall_take(struct meta *meta, const struct event *event);
/* Another mount is removing a name from this directory, and may go on with the rest. Its files
 * must be looked up again in any case, so their leases go back now instead of one by one. */
void recall_anticipate(struct meta *meta, uint64_t directory_ino);
/* Another mount wants to look into this directory, which we held exclusively. We stop holding its
 * idle files so, or each would cost that mount a request and a recall. */
void recall_share_files(struct meta *meta, uint64_t directory_ino);
void recall_everything(struct meta *meta);
/* Waits until the outer cache has nothing left from before recall_everything. */
int recalls_await_everything(struct meta *meta, const struct caller *caller);
void recalls_restart(struct meta *meta); /* a new term or session: old stamps mean nothing */

/* Moves withdrawals on. They drop the mutex, but do not block. The first leaves the sending to
 * the poll. */
void recalls_advance(struct meta *meta, const struct caller *caller);
void recalls_tick(struct meta *meta, const struct caller *caller);

void recalls_take_releases(struct meta *meta, struct poll_request *poll, struct arena *arena);
void recalls_return_releases(struct meta *meta, const struct poll_request *poll);
