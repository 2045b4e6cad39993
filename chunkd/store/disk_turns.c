#include "chunkd/store/disk_turns.h"

#include "common/base/metrics.h"
#include <stdlib.h>

enum {
    STAND_BACK_MS = 20,
};

void disk_turns_enter(struct disk_turns *turns, bool is_short)
{
    pthread_mutex_lock(&turns->lock);
    ++*(is_short ? &turns->shorts : &turns->longs);
    if (is_short && turns->longs > 0)
        habit_note(&turns->meetings);
    pthread_mutex_unlock(&turns->lock);
}

void disk_turns_leave(struct disk_turns *turns, bool is_short)
{
    pthread_mutex_lock(&turns->lock);
    if (--*(is_short ? &turns->shorts : &turns->longs) == 0 && is_short)
        pthread_cond_broadcast(&turns->changed);
    pthread_mutex_unlock(&turns->lock);
}

/* A flush that has waited for a step must not make the steps longer. */
void disk_turns_note_flush(struct disk_turns *turns, uint64_t took_us)
{
    pthread_mutex_lock(&turns->lock);
    if (turns->flush_us == 0)
        turns->flush_us = took_us;
    else if (took_us < turns->flush_us || turns->longs == 0)
        turns->flush_us = (3 * turns->flush_us + MIN(took_us, 2 * turns->flush_us)) / 4;
    pthread_mutex_unlock(&turns->lock);
}

uint32_t disk_turns_step_slices(struct disk_turns *turns)
{
    pthread_mutex_lock(&turns->lock);
    uint32_t slices = habit_holds(&turns->meetings) ? turns->step_slices : 0;
    pthread_mutex_unlock(&turns->lock);
    return slices;
}

void disk_turns_begin_step(struct disk_turns *turns)
{
    pthread_mutex_lock(&turns->lock);
    for (uint64_t ticket = turns->tickets++; turns->serving != ticket;)
        pthread_cond_wait(&turns->changed, &turns->lock);
    uint64_t began_us = metrics_now_us(), until_ms = clock_ms() + STAND_BACK_MS;
    if (turns->shorts > 0 && began_us >= turns->owed_until_us) {
        while (turns->shorts > 0 && clock_wait_until(&turns->changed, &turns->lock, until_ms))
            continue;
        turns->owed_until_us = 2 * metrics_now_us() - began_us;
    }
    turns->step_began_us = metrics_now_us();
    pthread_mutex_unlock(&turns->lock);
}

void disk_turns_end_step(struct disk_turns *turns, uint32_t slices)
{
    pthread_mutex_lock(&turns->lock);
    uint64_t took_us = MAX(metrics_now_us() - turns->step_began_us, 1);
    uint64_t fitting = MIN(slices * turns->flush_us / took_us, TURN_SLICES_MAX);
    turns->step_slices = MAX((3 * turns->step_slices + (uint32_t)fitting) / 4, TURN_SLICES_LEAST);
    turns->serving++;
    pthread_cond_broadcast(&turns->changed);
    pthread_mutex_unlock(&turns->lock);
}
