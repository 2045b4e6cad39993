#include "master/chunks/census/id_queue.h"

#include "common/base/error.h"

enum {
    BLOCK_ITEMS = 512
};

void id_queue_push(struct id_queue *queue, uint64_t id)
{
    size_t place = (queue->head + queue->count++) % BLOCK_ITEMS;
    if (place == 0)
        g_queue_push_tail(&queue->blocks, g_new(uint64_t, BLOCK_ITEMS));
    ((uint64_t *)queue->blocks.tail->data)[place] = id;
}

uint64_t id_queue_peek(const struct id_queue *queue)
{
    INVARIANT(queue->count > 0);
    return ((const uint64_t *)queue->blocks.head->data)[queue->head];
}

uint64_t id_queue_pop(struct id_queue *queue)
{
    uint64_t id = id_queue_peek(queue);
    queue->count--;
    if (++queue->head == BLOCK_ITEMS) {
        g_free(g_queue_pop_head(&queue->blocks));
        queue->head = 0;
    }
    return id;
}

void id_queue_clear(struct id_queue *queue)
{
    g_queue_clear_full(&queue->blocks, g_free);
    *queue = (struct id_queue){0};
}
