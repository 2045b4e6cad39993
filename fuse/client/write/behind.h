/* The write-behind queue: changes that the cache shows already, on their way to the master in
 * order.
 *
 * 1. Only inodes that this mount holds exclusively are changed ahead (see ahead.h), and a recall of
 *    one is answered only when the queue is past its last change. So no other mount can tell.
 * 2. Any other change waits for the queue first, and the master stops a batch at its first failure.
 *    So what the master has is always a prefix of what was done here.
 * 3. While such a change is under way, nothing that it may touch is changed ahead: see footprint.h.
 * 4. If a change fails or the session ends, all that is queued is lost, the cache is dropped, and
 *    fsync reports it.
 *
 * Its positions, and the waits for them, are in meta/pending.h. */
#pragma once

#include "common/env/caller.h"
#include "common/wire/messages.h"

struct writer;
struct node;
struct write_buffer;

enum {
    BEHIND_NODES = 4 /* that one operation changes, at most */
};

struct behind {
    GQueue items;
    uint64_t wanted; /* someone waits for this position */
    bool sending;
    pthread_cond_t stored; /* or lost: a buffer that the sender may be waiting for */
    /* Losses are counted, and each reader of the count is told once of those it has not seen. */
    uint64_t losses, losses_reported, losses_synced;
    int error;
    bool cut_off; /* the queue was lost for want of chunkservers, and none has answered since */
    struct loss_record *unreported; /* while `losses_reported` lags */
};

void behind_init(struct writer *writer);
void behind_free(struct writer *writer);
void behind_tick(struct writer *writer);

/* Waits while the queue is too long. */
int behind_await_room(struct writer *writer, const struct caller *caller);
/* Until the mutex is dropped. `node` may be NULL. */
bool behind_may_change(struct writer *writer, const struct node *node);
/* Queues an operation that has been applied to `nodes`, and raises their versions. Entries of
 * `nodes` may be NULL or repeated. */
void behind_add(struct writer *writer, const struct op *op, struct node *const nodes[BEHIND_NODES]);
/* Whether the queue would take the buffer if that were closed now, and were no append. */
bool behind_would_take(struct writer *writer, const struct write_buffer *buffer);
/* Queues the commit of a buffer that has just been closed, if it can. */
bool behind_take_buffer(struct writer *writer, struct write_buffer *buffer);
void behind_note_buffers(struct writer *writer); /* some were stored, or lost */

void behind_hurry(struct writer *writer);

/* Where a new reader of the count of losses starts: before those that nobody has been told of. */
uint64_t behind_losses_seen(const struct writer *writer);
/* Drains, then reports a loss after `*seen`, or any that hit `ino`: see loss.h. */
int behind_sync(struct writer *writer, const struct caller *caller, uint64_t *seen, uint64_t ino);

void behind_note_loss(struct writer *writer, int code); /* only counts it */
void behind_abandon(struct writer *writer, int code);   /* loses all that is queued */
