#include "chunkd/api/compressed_read.h"

#include <string.h>

#include "chunkd/api/chunkd.h"
#include "chunkd/api/gatherer.h"
#include "common/rpc/chunk_transfer.h"

struct translation {
    struct http_exchange *exchange;
    const struct slice_read *read;
    uint64_t granted_from, granted_to; /* plain bytes */
    uint64_t from, to;                 /* those of them that are asked for */
    struct frame_unpacker *unpacker;
};

static uint64_t start_of(struct frame frame)
{
    return (uint64_t)frame.first * SLICE_PAYLOAD_MAX;
}

/* Into the unpacker's `plain`, with zeros for all that is not asked for or not granted. */
static int unpack(struct translation *work, struct frame frame, const uint8_t *bytes)
{
    struct chunkd *chunkd = work->exchange->context;
    uint64_t chunk = work->read->cover.chunk, start = start_of(frame);
    uint64_t end = start + frame_plain_bytes(frame);
    if (!work->unpacker)
        work->unpacker = frame_unpackers_take(chunkd->unpackers);
    uint8_t *plain = work->unpacker->plain;
    if (!frame_unpack(work->unpacker, chunk, frame, bytes, plain))
        return error_set(work->exchange->error, -E_DAMAGED,
                         "the frame at slice %u of " CHUNK_FORMAT " is damaged", frame.first,
                         chunk);
    uint64_t to = CLAMP(work->to, start, end);
    memset(plain, 0, CLAMP(work->from, start, end) - start);
    memset(plain + (to - start), 0, end - to);
    return 0;
}

/* A frame may also hold files that the reader must not see. Only the first and the last can. */
static int serve_frames(struct translation *work, struct frame_run *run, struct http_body *reply)
{
    const struct slice_read *read = work->read;
    reply->data = run->left.data;
    reply->length = run->left.length;
    if (read->grant.kind == GRANT_READ_ALL)
        return 0;
    uint8_t *out =
        arena_alloc(work->exchange->arena, run->left.length + 2 * (size_t)FRAME_SIZE_MAX);
    reply->data = out;
    reply->length = 0;
    struct frame frame;
    for (const uint8_t *bytes; (bytes = frame_run_next(run, &frame));) {
        if (start_of(frame) >= work->granted_from &&
            start_of(frame) + frame_plain_bytes(frame) <= work->granted_to) {
            memcpy(out + reply->length, bytes, frame.size);
            reply->length += frame.size;
            continue;
        }
        int code = unpack(work, frame, bytes);
        if (code)
            return code;
        uint32_t first = MAX(frame.first, read->first);
        uint32_t end = MIN(frame.first + frame.count, read->first + read->count);
        reply->length +=
            frame_pack(NULL, read->cover.chunk, first, end - first,
                       work->unpacker->plain + (size_t)(first - frame.first) * SLICE_PAYLOAD_MAX,
                       out + reply->length);
    }
    return 0;
}

static int serve_slices(struct translation *work, struct frame_run *run, struct http_body *reply)
{
    const struct slice_read *read = work->read;
    const struct geometry geometry = read->geometry;
    uint8_t *slices = arena_alloc(work->exchange->arena, (size_t)read->count * geometry.size);
    uint64_t at = work->from;
    struct frame frame;
    for (const uint8_t *bytes; (bytes = frame_run_next(run, &frame));) {
        int code = unpack(work, frame, bytes);
        if (code)
            return code;
        uint64_t end = MIN(start_of(frame) + frame_plain_bytes(frame), work->to);
        for (size_t part; at < end; at += part) {
            size_t nth = geometry_slice_at(geometry, at) - read->first,
                   skip = at % geometry.payload;
            part = MIN(end - at, geometry.payload - skip);
            memcpy(slices + nth * geometry.size + skip,
                   work->unpacker->plain + (at - start_of(frame)), part);
        }
    }
    uint32_t count = at > work->from ? geometry_slices(geometry, at) - read->first : 0;
    for (uint32_t i = 0; i < count; i++) {
        uint8_t *slice = slices + (size_t)i * geometry.size;
        geometry_build_slice(geometry, slice, read->cover.chunk, read->first + i, slice,
                             geometry.payload);
    }
    reply->data = slices;
    reply->length = (uint64_t)count * geometry.size;
    return 0;
}

int compressed_read_serve(struct http_exchange *exchange, struct http_body *reply)
{
    struct chunkd *chunkd = exchange->context;
    struct slice_read *read = exchange->state;
    if (read->count > CHUNK_COMPRESSED_SLICES_MAX)
        return error_set(exchange->error, -EINVAL,
                         "at most %d slices of a compressed chunk are read at a time",
                         CHUNK_COMPRESSED_SLICES_MAX);
    bool all = read->grant.kind == GRANT_READ_ALL;
    struct translation work = {exchange, read, all ? 0 : read->grant.from,
                               all ? UINT64_MAX : read->grant.to, .unpacker = NULL};
    work.from = MAX(geometry_bytes(read->geometry, read->first), work.granted_from);
    work.to = MIN(geometry_bytes(read->geometry, read->first + read->count), work.granted_to);
    if (work.from >= work.to)
        return 0;
    struct geometry own = geometry_of(read->cover.chunk);
    uint32_t first = geometry_slice_at(own, work.from);
    struct frame_run run;
    if (chunk_store_find(chunkd->store, read->cover.chunk, &read->handle, exchange->error) < 0)
        read->handle = NULL;
    int code = gatherer_fetch(chunkd->gatherer, read->cover.chunk, read->handle, first,
                              geometry_slices(own, work.to) - first, &run, exchange->error);
    read->frames = run.buffer;
    if (code == 0)
        code =
            (read->geometry.format == own.format ? serve_frames : serve_slices)(&work, &run, reply);
    frame_unpackers_return(chunkd->unpackers, work.unpacker);
    return code;
}
