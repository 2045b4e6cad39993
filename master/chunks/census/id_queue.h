/* A first-in, first-out queue of numbers, at 8 bytes each. Zeroed, it is empty. */
#pragma once

#include <glib.h>
#include <stdint.h>

struct id_queue {
    GQueue blocks; /* it grows by blocks, so that no push copies what is there */
    size_t head;   /* in the first block */
    size_t count;
};

void id_queue_push(struct id_queue *queue, uint64_t id);
uint64_t id_queue_peek(const struct id_queue *queue); /* these two need an item */
uint64_t id_queue_pop(struct id_queue *queue);
void id_queue_clear(struct id_queue *queue);
