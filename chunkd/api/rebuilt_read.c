#include "chunkd/api/rebuilt_read.h"

#include <string.h>

#include "chunkd/api/chunkd.h"
#include "common/rpc/stripe_read.h"

static int transfer(void *context, struct chunk_read *reads, struct chunk_outcome *outcomes,
                    size_t count)
{
    struct http_exchange *exchange = context;
    struct chunkd *chunkd = exchange->context;
    struct caller caller = wakeup_caller(&chunkd->stopping);
    const char *grant =
        terms_sign(chunkd->terms, (struct chunk_grant){.kind = GRANT_READ_ALL}, exchange->arena);
    for (size_t i = 0; i < count; i++) {
        reads[i].grant = grant;
        reads[i].stall_ms = CHUNK_REBUILD_STALL_MS;
    }
    chunk_transfer_read_all(chunkd->http, reads, outcomes, count, NULL, &caller);
    return caller_check(&caller);
}

int rebuilt_read_serve(struct http_exchange *exchange, uint32_t doubtful, struct http_body *reply)
{
    const struct slice_read *read = exchange->state;
    const struct chunk_grant *grant = &read->grant;
    if (grant->kind != GRANT_READ_RANGE || !grant->coding || read->cover.chunk != grant->chunk)
        return error_set(exchange->error, -EACCES, "the grant names no fragments of " CHUNK_FORMAT,
                         read->cover.chunk);
    if (read->count > CHUNK_REBUILD_SLICES_MAX)
        return error_set(exchange->error, -EINVAL, "at most %d slices are rebuilt at a time",
                         CHUNK_REBUILD_SLICES_MAX);
    struct stripe_reader reader = {
        .shape = {grant->coding, grant->slices}, .transfer = transfer, .context = exchange};
    for (size_t i = 0; i < grant->fragments_count; i++) {
        const struct grant_fragment *fragment = &grant->fragments[i];
        reader.fragments[i] = (struct fragment_source){.chunk = fragment->chunk,
                                                       .address_count = fragment->sources_count,
                                                       .lost = fragment->lost,
                                                       .doubtful = doubtful >> i & 1};
        for (size_t j = 0; j < fragment->sources_count; j++)
            reader.fragments[i].addresses[j] = fragment->sources[j];
    }
    struct geometry geometry = read->geometry;
    reply->length = (uint64_t)read->count * geometry.size;
    uint8_t *slices = arena_alloc(exchange->arena, reply->length);
    uint64_t start = geometry_bytes(geometry, read->first), from = MAX(start, grant->from);
    uint64_t to = MIN(start + geometry_bytes(geometry, read->count), grant->to);
    int code = stripe_read(&reader, from, to - from, slices + (from - start), exchange->error);
    if (code)
        return error_wrap(exchange->error, code == -E_DAMAGED ? code : -E_NO_SERVERS,
                          "cannot rebuild " CHUNK_FORMAT, grant->chunk);

    /* From the end, since each payload moves up to make room for the checksums before it. */
    for (uint32_t i = read->count; i-- > 0;) {
        uint8_t *slice = slices + (size_t)i * geometry.size;
        memmove(slice, slices + geometry_bytes(geometry, i), geometry.payload);
        geometry_build_slice(geometry, slice, grant->chunk, read->first + i, slice,
                             geometry.payload);
    }
    reply->data = slices;
    return 0;
}
