/* Keeps a disk's queue short while programs are waiting for small flushes on it.
 *
 * A flush waits for all that the disk has been given before it, and a few long appends give it tens
 * of MiB. So while short appends keep coming beside long writes, those go to the disk in steps, one
 * step at a time, and none begins during a short append. A step takes about as long as a small
 * flush, so a hard disk gets large ones and loses little to seeking. Thread-safe. */
#pragma once

#include "common/env/habit.h"

enum {
    TURN_SLICES_LEAST = 48,
    TURN_SLICES_MAX = 1024,
};

struct disk_turns {
    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t changed;
    unsigned shorts, longs; /* under way */
    struct habit meetings;  /* of the two */
    uint64_t flush_us;      /* of a short append, with nothing in its way; 0 at first */
    uint32_t step_slices;
    uint64_t tickets, serving; /* of steps, which go in order */
    uint64_t step_began_us;
    uint64_t owed_until_us; /* steps have stood back, and do not do so again until then */
};

#define DISK_TURNS_INITIALIZER                                                                     \
    {                                                                                              \
        .lock = PTHREAD_MUTEX_INITIALIZER, .changed = PTHREAD_COND_INITIALIZER,                    \
        .step_slices = TURN_SLICES_LEAST                                                           \
    }

/* Around each append, and each job's writing. */
void disk_turns_enter(struct disk_turns *turns, bool is_short);
void disk_turns_leave(struct disk_turns *turns, bool is_short);
void disk_turns_note_flush(struct disk_turns *turns, uint64_t took_us); /* of a short append */

uint32_t disk_turns_step_slices(struct disk_turns *turns); /* 0 while no turns are taken */
/* Steps spend at most half of the time standing back. */
void disk_turns_begin_step(struct disk_turns *turns);
void disk_turns_end_step(struct disk_turns *turns, uint32_t slices);
