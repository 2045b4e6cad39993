#include "chunkd/jobs/ranges.h"

#include <string.h>

#include "chunkd/jobs/origin.h"
#include "chunkd/store/frame_index.h"

/* One of the chunks that the ranges lie in. */
struct source {
    struct origin origin; /* first, and so is its id, which is the key */
    struct ranges *ranges;
    struct frame_index *index; /* of a compressed one, once it has been read */
};

struct ranges {
    const struct rebuild *rebuild;
    uint64_t length;
    size_t current; /* the range that was read last, */
    uint64_t start; /* and its position */
    GHashTable *sources;
    struct batch batch;

    /* What was unpacked last. Small files that follow each other share their frames. */
    struct frame_unpacker *unpacker;
    uint64_t chunk, from, to;
    uint8_t *plain;
};

static void source_free(void *source)
{
    frame_index_unref(((struct source *)source)->index);
    g_free(source);
}

int ranges_open(const struct rebuild *rebuild, struct ranges **ranges, struct error *error)
{
    const struct job *job = rebuild->job;
    const uint64_t most = geometry_bytes(geometry_of(job->chunk), CHUNK_SLICES_MAX);
    uint64_t length = 0;
    for (size_t i = 0; i < job->ranges_count; i++) {
        const struct job_range *range = &job->ranges[i];
        if (range->length > most - length || range->offset > CHUNK_BYTES_MAX - range->length ||
            range->slices > CHUNK_SLICES_MAX)
            return error_set(error, -EINVAL, "the ranges do not fit in a chunk");
        length += range->length;
    }
    *ranges = g_new0(struct ranges, 1);
    (*ranges)->rebuild = rebuild;
    (*ranges)->length = length;
    (*ranges)->sources = g_hash_table_new_full(g_int64_hash, g_int64_equal, source_free, NULL);
    return 0;
}

void ranges_close(struct ranges *ranges)
{
    if (!ranges)
        return;
    g_hash_table_destroy(ranges->sources);
    frame_unpacker_free(ranges->unpacker);
    g_free(ranges->plain);
    g_free(ranges);
}

uint64_t ranges_length(const struct ranges *ranges)
{
    return ranges->length;
}

static const struct job_range *find_range(struct ranges *ranges, uint64_t position)
{
    const struct job_range *all = ranges->rebuild->job->ranges;
    INVARIANT(position < ranges->length);
    if (position < ranges->start)
        ranges->start = ranges->current = 0;
    while (position - ranges->start >= all[ranges->current].length)
        ranges->start += all[ranges->current++].length;
    return &all[ranges->current];
}

static struct source *find_source(struct ranges *ranges, const struct job_range *range)
{
    struct source *source = g_hash_table_lookup(ranges->sources, &range->chunk);
    if (!source) {
        source = g_new(struct source, 1);
        *source = (struct source){{.chunk = range->chunk, .own = true}, .ranges = ranges};
        g_hash_table_add(ranges->sources, source);
    }
    source->origin.sources = range->sources;
    source->origin.source_count = range->sources_count;
    return source;
}

static int read_stored(void *context, uint32_t first, uint32_t count, uint8_t *payload,
                       struct error *error)
{
    struct source *source = context;
    return origin_read(source->ranges->rebuild, &source->origin, &source->ranges->batch, first,
                       count, payload, error);
}

/* The frames that hold these slices. */
static int unpack(struct source *source, uint32_t stored, uint32_t first, uint32_t count,
                  struct error *error)
{
    struct ranges *ranges = source->ranges;
    uint64_t chunk = source->origin.chunk;
    if (stored == 0) /* the master knew no length */
        return error_set(error, -ENOENT, CHUNK_FORMAT " has been deleted", chunk);
    const struct frame_source frames = {chunk, stored, read_stored, source};
    int code = source->index ? 0 : frame_index_read(&frames, &source->index, error);
    if (code)
        return code;
    if (first + count > source->index->slices)
        return error_set(error, -E_DAMAGED, "a range passes the end of " CHUNK_FORMAT, chunk);
    if (!ranges->unpacker) {
        ranges->unpacker = frame_unpacker_new();
        ranges->plain = g_malloc((size_t)BATCH_SLICES * SLICE_PAYLOAD_MAX);
    }
    ranges->chunk = chunk;
    ranges->from = ranges->to = (uint64_t)(first / FRAME_SLICES) * FRAME_BYTES;
    struct frame_run run;
    struct frame frame;
    code = frame_index_fetch(&frames, source->index, first, count, &run, error);
    for (const uint8_t *bytes; code == 0 && (bytes = frame_run_next(&run, &frame));) {
        if (frame_unpack(ranges->unpacker, chunk, frame, bytes,
                         ranges->plain + (ranges->to - ranges->from)))
            ranges->to += frame_plain_bytes(frame);
        else
            code = error_set(error, -E_DAMAGED, "a frame of " CHUNK_FORMAT " is damaged", chunk);
    }
    g_free(run.buffer);
    return code;
}

int ranges_peek(struct ranges *ranges, uint64_t position, uint64_t most, struct bytes *bytes,
                struct error *error)
{
    const struct job_range *range = find_range(ranges, position);
    struct source *source = find_source(ranges, range);
    struct geometry geometry = geometry_of(range->chunk);
    uint64_t within = position - ranges->start, offset = range->offset + within;
    /* A batch that ends at a multiple of this lies in one piece in the source's file. */
    uint64_t step = geometry_bytes(geometry, BATCH_SLICES);
    size_t length = MIN(MIN(most, range->length - within), step - offset % step);
    uint32_t first = geometry_slice_at(geometry, offset);
    uint32_t count = geometry_slices(geometry, offset + length) - first;
    if (!chunk_is_compressed(range->chunk)) {
        ranges->batch.first = first;
        ranges->batch.count = count;
        *bytes = (struct bytes){ranges->batch.payload + offset % geometry.payload, length};
        return origin_fill(ranges->rebuild, &source->origin, &ranges->batch, error);
    }
    bool held = ranges->chunk == range->chunk && offset >= ranges->from && offset < ranges->to;
    int code = held ? 0 : unpack(source, range->slices, first, count, error);
    if (code == 0)
        *bytes = (struct bytes){ranges->plain + (offset - ranges->from),
                                MIN(length, ranges->to - offset)};
    return code;
}

int ranges_read(struct ranges *ranges, uint64_t position, size_t length, uint8_t *out,
                struct error *error)
{
    size_t done = 0;
    while (done < length && position + done < ranges->length) {
        struct bytes bytes;
        int code = ranges_peek(ranges, position + done, length - done, &bytes, error);
        if (code)
            return code;
        memcpy(out + done, bytes.data, bytes.length);
        done += bytes.length;
    }
    memset(out + done, 0, length - done);
    return 0;
}
