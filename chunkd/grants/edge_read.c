#include "chunkd/grants/edge_read.h"

#include <string.h>

#include "chunkd/store/chunk_file.h"

enum {
    BUFFER_SLICES = 64
};

struct edge_buffer {
    uint32_t done;     /* slices of the read that have been here */
    struct bytes left; /* to be sent */
    uint8_t slices[];
};

static void refill(const struct slice_read *read)
{
    struct edge_buffer *buffer = read->buffer;
    uint32_t first = read->first + buffer->done;
    uint32_t count = chunk_file_read_slices(read->handle->fd, buffer->slices, first,
                                            MIN(read->count - buffer->done, BUFFER_SLICES));
    for (uint32_t i = 0; i < count; i++)
        cover_blank(&read->cover, first + i, buffer->slices + (size_t)i * SLICE_SIZE);
    buffer->done += count;
    buffer->left = (struct bytes){buffer->slices, (size_t)count * SLICE_SIZE};
}

static long produce(struct http_exchange *exchange, uint8_t *out, size_t room)
{
    const struct slice_read *read = exchange->state;
    struct bytes *left = &read->buffer->left;
    if (left->length == 0)
        refill(read);
    size_t length = MIN(room, left->length);
    memcpy(out, left->data, length);
    left->data += length;
    left->length -= length;
    return (long)length;
}

void edge_read_serve(struct http_exchange *exchange, struct http_body *reply)
{
    struct slice_read *read = exchange->state;
    size_t room = (size_t)MIN(read->count, BUFFER_SLICES) * SLICE_SIZE;
    read->buffer = arena_alloc(exchange->arena, sizeof *read->buffer + room);
    if (read->count > BUFFER_SLICES) {
        reply->produce = produce;
        return;
    }
    refill(read);
    reply->data = read->buffer->left.data;
    reply->length = read->buffer->left.length;
}
