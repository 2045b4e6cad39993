/* The memory that the kernel's requests are read into. It is in a file that outlives the daemon, so
 * a successor finds every request that the kernel has handed over. A slot has room for the longest
 * request, but only the pages that one has touched take memory.
 *
 * The loop's mutex guards all of this, unless a function says otherwise. */
#pragma once

#include <glib.h>
#include <linux/fuse.h>
#include <pthread.h>
#include <stdbool.h>

#include "common/base/error.h"

enum {
    REQUEST_BYTES = 1 << 20, /* of data, at most */
    SLOT_ROOM = REQUEST_BYTES + 8192,
    SLOT_NOTE_BYTES = 128,
};

/* What the file has before each request. Its layout is part of LEDGER_FORMAT. */
struct slot_header {
    /* A robust mutex, held while a thread reads a request into the slot or answers that. Such a
     * system call goes on after the daemon has been killed, and the successor must wait for it. */
    pthread_mutex_t gate;
    _Atomic uint32_t opcode; /* as the kernel sent it; 0 until it has been looked at */
    _Atomic bool spilled;
    uint64_t note[SLOT_NOTE_BYTES / 8]; /* for whoever serves the request; zeroed at first */
};

struct slot {
    struct slot_header *header;
    struct fuse_in_header *request; /* SLOT_ROOM bytes */
    uint32_t opcode;                /* as in the header */
    uint32_t number;                /* from 0 */
    uint32_t holds;
    bool inherited; /* a predecessor has read the request */
    size_t touched; /* bytes that take memory, beyond those that always do */
};

struct slots;

/* `file` stays the caller's. Slots whose requests `device` still waits for are added to
 * `unanswered`, as taken. */
int slots_open(int file, int device, GQueue *unanswered, struct slots **slots, struct error *error);
void slots_close(struct slots *slots);

/* An empty one, with one hold. NULL if there is no memory for another. */
struct slot *slots_take(struct slots *slots);
/* Call when a request has arrived in the slot. Returns how many of its bytes are bulk: those that
 * slots_shrink would free. */
size_t slots_note_request(struct slots *slots, struct slot *slot);
/* Frees the bulk of a slot that has been taken. The request's headers stay. */
void slots_shrink(struct slots *slots, struct slot *slot);
/* Drops a hold. After the last, it is shrunk if all slots together have more bulk than `keep`. */
void slots_put(struct slots *slots, struct slot *slot, size_t keep);
void slots_shrink_unused(struct slots *slots);

/* These two need no mutex. */
void slot_enter_gate(const struct slot *slot);
void slot_leave_gate(const struct slot *slot);
/* Returns once each thread that was in a gate has left it. */
void slots_await_gates(struct slots *slots);

/* For a mutex that processes share, and whose holder may die. */
void robust_mutex_init(pthread_mutex_t *mutex);
void robust_mutex_lock(pthread_mutex_t *mutex);
