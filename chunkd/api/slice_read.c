#include "chunkd/api/slice_read.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>

#include "chunkd/api/chunkd.h"
#include "common/rpc/chunk_transfer.h"

enum {
    BUFFER_SLICES = 64
};

/* For slices that pass through memory: they are few, in pieces on disk, blanked or cut anew. */
struct read_buffer {
    struct recut recut; /* if they are cut anew */
    uint32_t done;      /* slices of the read that have been here */
    struct bytes left;  /* to be sent */
    uint8_t slices[];
};

static int refill(const struct slice_read *read)
{
    struct read_buffer *buffer = read->buffer;
    uint32_t first = read->first + buffer->done;
    uint32_t wanted = MIN(read->count - buffer->done, BUFFER_SLICES);
    bool recut = read->geometry.format != geometry_of(read->handle->id).format;
    struct disk_call call;
    disk_call_begin(&read->handle->disk->timing, &call);
    int count = recut ? recut_read(&buffer->recut, buffer->slices, first, wanted)
                      : (int)chunk_file_read_slices(read->handle->fd, read->handle->id,
                                                    buffer->slices, first, wanted, NULL);
    disk_call_end(&call, (uint64_t)wanted * DISK_BLOCK);
    if (count < 0)
        return count;
    for (uint32_t i = 0; i < (uint32_t)count && !recut; i++)
        cover_blank(&read->cover, first + i, buffer->slices + (size_t)i * read->geometry.size);
    buffer->done += (uint32_t)count;
    buffer->left = (struct bytes){buffer->slices, (size_t)count * read->geometry.size};
    return 0;
}

static long produce(struct http_exchange *exchange, uint8_t *out, size_t room)
{
    const struct slice_read *read = exchange->state;
    struct bytes *left = &read->buffer->left;
    int code = left->length == 0 ? refill(read) : 0;
    if (code)
        return code;
    size_t length = MIN(room, left->length);
    memcpy(out, left->data, length);
    left->data += length;
    left->length -= length;
    return (long)length;
}

static int serve_from_memory(struct http_exchange *exchange, struct recut recut,
                             struct http_body *reply)
{
    struct slice_read *read = exchange->state;
    size_t room = (size_t)MIN(read->count, BUFFER_SLICES) * read->geometry.size;
    read->buffer = arena_alloc(exchange->arena, sizeof *read->buffer + room);
    read->buffer->recut = recut;
    if (read->count > BUFFER_SLICES) {
        reply->produce = produce;
        return 0;
    }
    int code = refill(read);
    if (code)
        return error_set(exchange->error, code,
                         "a mount of release 0.1.0 can read the end of " CHUNK_FORMAT
                         " once it is sealed",
                         read->cover.chunk);
    reply->data = read->buffer->left.data;
    reply->length = read->buffer->left.length;
    return 0;
}

static const char *const *checksum_header(struct arena *arena, const struct slice_read *read)
{
    uint32_t checksums[GROUP_SLICES];
    struct disk_call call;
    disk_call_begin(&read->handle->disk->timing, &call);
    checksum_blocks_read(read->handle->fd, read->handle->id, read->first, read->count, checksums);
    disk_call_end(&call, (uint64_t)read->count * DISK_BLOCK); /* sendfile cannot be timed */
    g_autofree char *text =
        g_base64_encode((const guchar *)checksums, read->count * sizeof *checksums);
    const char *header[] = {CHUNK_CHECKSUMS_HEADER, arena_text(arena, text), NULL};
    return arena_copy(arena, header, sizeof header);
}

static int cannot_read(struct http_exchange *exchange, uint64_t id)
{
    return error_set(exchange->error, -EIO, "cannot read " CHUNK_FORMAT ": %s", id,
                     g_strerror(errno));
}

/* With sendfile, where the slices that the file has lie end to end. */
static int serve_from_file(struct http_exchange *exchange, struct http_body *reply)
{
    struct slice_read *read = exchange->state;
    uint64_t id = read->handle->id;
    struct stat status;
    if (fstat(read->handle->fd, &status) < 0)
        return cannot_read(exchange, id);
    uint32_t held = chunk_file_slices_in(id, (uint64_t)status.st_size);
    if (held <= read->first)
        return 0;
    read->count = MIN(read->count, held - read->first);
    if (chunk_file_run(id, read->first, read->count) < read->count)
        return serve_from_memory(exchange, (struct recut){0}, reply);
    reply->fd = fcntl(read->handle->fd, F_DUPFD_CLOEXEC, 0);
    if (reply->fd < 0)
        return cannot_read(exchange, id);
    reply->offset = chunk_file_offset(id, read->first);
    reply->length = (uint64_t)read->count * DISK_BLOCK;
    if (read->geometry.sum_blocks)
        reply->headers = checksum_header(exchange->arena, read);
    return 0;
}

int slice_read_serve(struct http_exchange *exchange, struct http_body *reply)
{
    struct chunk_store *store = ((struct chunkd *)exchange->context)->store;
    struct slice_read *read = exchange->state;
    int code = chunk_store_find(store, read->cover.chunk, &read->handle, exchange->error);
    if (code)
        return code;
    if (read->geometry.format != geometry_of(read->cover.chunk).format) {
        struct recut recut = {read->handle, read->grant.from, read->grant.to, false};
        if (read->grant.kind == GRANT_READ_ALL)
            recut = recut_plan(store, read->handle, read->first, read->count);
        return serve_from_memory(exchange, recut, reply);
    }
    /* A few are cheaper to copy and send with the header than to sendfile. */
    if (read->count <= CHUNK_SHORT_READ_SLICES ||
        !cover_is_whole(&read->cover, read->first, read->count))
        return serve_from_memory(exchange, (struct recut){0}, reply);
    return serve_from_file(exchange, reply);
}
