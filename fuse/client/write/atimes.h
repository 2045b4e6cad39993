/* Reads that have moved an atime, on their way to the master in batches.
 *
 * They are no promise: those that the master refuses, or has not got at the end, are dropped. */
#pragma once

#include "fuse/client/write/writer.h"

struct atimes {
    GHashTable *reads; /* struct noted_read, by inode; each stays until the master has it */
    uint64_t due_ms;
    uint64_t batches; /* that have ended */
    bool sending;
    pthread_cond_t sent;
};

void atimes_init(struct writer *writer);
void atimes_free(struct writer *writer);
void atimes_tick(struct writer *writer);

/* Whether a read would move the inode's atime. */
bool atimes_are_due(struct writer *writer, const struct node *node);
void atimes_note_read(struct writer *writer, const struct node *node);
void atimes_overlay(const struct writer *writer, struct attr *attr);

/* Sends them now, and waits a short time. */
void atimes_flush(struct writer *writer, const struct caller *caller);
