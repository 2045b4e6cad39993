#include "chunkd/jobs/compress.h"

#include <string.h>

#include "chunkd/jobs/origin.h"
#include "chunkd/jobs/ranges.h"
#include "chunkd/store/chunk_draft.h"
#include "chunkd/store/frame_index.h"

enum {
    BLOCK_FRAMES = BATCH_SLICES / FRAME_SLICES, /* that are read at a time */
    SAMPLES_MAX = 32,
    SAVING_SHARE = 32, /* of the samples; with less, the chunk stays as it is */
};

struct compression {
    const struct rebuild *rebuild;
    uint64_t chunk;
    struct ranges *ranges;
    uint32_t slices; /* plain ones */
    struct frame_index *index;
    struct chunk_draft *draft;
    uint64_t room; /* of the draft */
    struct frame_unpacker *unpacker;
    uint8_t plain[BLOCK_FRAMES * FRAME_BYTES];

    struct frame_packer *packer; /* for the first copy; the rest is for a further one */
    struct origin origin;
    struct batch batch;
    struct frame_run run;
};

static void compression_free(struct compression *work)
{
    chunk_draft_free(work->draft);
    ranges_close(work->ranges);
    frame_index_unref(work->index);
    frame_unpacker_free(work->unpacker);
    frame_packer_free(work->packer);
    g_free(work->run.buffer);
    g_free(work);
}

static int begin(const struct rebuild *rebuild, struct compression **result, struct error *error)
{
    struct compression *work = *result = g_new0(struct compression, 1);
    work->rebuild = rebuild;
    work->chunk = rebuild->job->chunk;
    work->unpacker = frame_unpacker_new();
    int code = ranges_open(rebuild, &work->ranges, error);
    if (code)
        return code;
    work->slices = geometry_slices(geometry_of(work->chunk), ranges_length(work->ranges));
    if (work->slices == 0 || !chunk_is_compressed(work->chunk))
        return error_set(error, -EINVAL, "the job has no bytes, or not a compressed chunk's id");
    return 0;
}

static int begin_draft(struct compression *work, uint32_t slices, struct error *error)
{
    work->room = geometry_bytes(geometry_of(work->chunk), slices);
    return chunk_draft_begin(work->rebuild->server->store, work->rebuild->job, slices, true,
                             &work->draft, error);
}

/* Of the frames from this one on, into `plain`. */
static int read_plain(struct compression *work, uint32_t frame, uint32_t frames, uint32_t *slices,
                      struct error *error)
{
    *slices = MIN(work->slices - frame * FRAME_SLICES, frames * FRAME_SLICES);
    return ranges_read(work->ranges, (uint64_t)frame * FRAME_BYTES,
                       (size_t)*slices * SLICE_PAYLOAD_MAX, work->plain, error);
}

static int does_not_shrink(struct error *error)
{
    return error_set(error, -ENODATA, "the bytes do not compress");
}

/* The samples are spread by the golden ratio, which no period in the data keeps step with. */
static int probe(struct compression *work, struct error *error)
{
    struct frame_packer *packer = frame_packer_new(true);
    uint32_t frames = work->index->count, slices;
    uint64_t plain = 0, packed = 0;
    int code = 0;
    for (uint32_t i = 0; i < MIN(frames, SAMPLES_MAX) && code == 0; i++) {
        uint32_t frame =
            frames <= SAMPLES_MAX ? i : (uint32_t)((uint64_t)(i * 0x9E3779B9U) * frames >> 32);
        code = read_plain(work, frame, 1, &slices, error);
        if (code == 0)
            packed +=
                frame_pack(packer, work->chunk, 0, slices, work->plain, work->unpacker->packed);
        plain += MIN(ranges_length(work->ranges) - (uint64_t)frame * FRAME_BYTES, FRAME_BYTES);
    }
    frame_packer_free(packer);
    if (code == 0 && (packed > plain - plain / SAVING_SHARE || work->slices == 1))
        return does_not_shrink(error);
    return code;
}

/* The sources are deleted on the strength of this frame, so it is unpacked once before. */
static int add_frame(struct compression *work, uint32_t number, const uint8_t *bytes,
                     const uint8_t *plain, struct error *error)
{
    struct frame frame;
    if (!frame_parse(bytes, &frame) ||
        !frame_unpack(work->unpacker, work->chunk, frame, bytes, work->unpacker->plain) ||
        memcmp(work->unpacker->plain, plain, frame_plain_bytes(frame)) != 0)
        return error_set(error, -E_DAMAGED,
                         "frame %u of " CHUNK_FORMAT " does not unpack to the bytes of its ranges",
                         number, work->chunk);
    uint32_t *offset = &work->index->offsets[number];
    offset[1] = offset[0] + frame.size;
    if (offset[1] > work->room)
        return does_not_shrink(error);
    return chunk_draft_write(work->draft, bytes, frame.size, error);
}

static int finish(struct compression *work, struct error *error)
{
    size_t length;
    g_autofree uint8_t *tail = frame_index_pack(work->index, &length);
    uint64_t total = work->index->offsets[work->index->count] + length;
    if (total > work->room)
        return does_not_shrink(error);
    if (!work->packer && total != work->room)
        return error_set(error, -E_DAMAGED, CHUNK_FORMAT " is longer than its frames", work->chunk);
    chunk_draft_shorten(work->draft, geometry_slices(geometry_of(work->chunk), total));
    int code = chunk_draft_write(work->draft, tail, length, error);
    if (code == 0)
        code = chunk_draft_install(work->draft, work->rebuild->job->sha256, error);
    return code == -EILSEQ ? -E_DAMAGED : code;
}

static int read_first_copy(void *context, uint32_t first, uint32_t count, uint8_t *payload,
                           struct error *error)
{
    struct compression *work = context;
    return origin_read(work->rebuild, &work->origin, &work->batch, first, count, payload, error);
}

static struct frame_source first_copy(struct compression *work)
{
    return (struct frame_source){work->chunk, work->rebuild->job->slices, read_first_copy, work};
}

static int add_block(struct compression *work, uint32_t number, struct error *error)
{
    uint32_t slices, first = number * FRAME_SLICES;
    int code = read_plain(work, number, BLOCK_FRAMES, &slices, error);
    if (code == 0 && !work->packer) {
        const struct frame_source source = first_copy(work);
        g_free(work->run.buffer);
        code = frame_index_fetch(&source, work->index, first, slices, &work->run, error);
    }
    for (uint32_t done = 0; done < slices && code == 0; done += FRAME_SLICES) {
        const uint8_t *plain = work->plain + (size_t)done * SLICE_PAYLOAD_MAX;
        const uint8_t *bytes = work->unpacker->packed;
        if (work->packer)
            frame_pack(work->packer, work->chunk, first + done, MIN(slices - done, FRAME_SLICES),
                       plain, work->unpacker->packed);
        else
            bytes = frame_run_next(&work->run, &(struct frame){0});
        code = add_frame(work, number++, bytes, plain, error);
    }
    return code;
}

static int write_copy(struct compression *work, uint32_t slices, struct error *error)
{
    int code = begin_draft(work, slices, error);
    for (uint32_t frame = 0; frame < work->index->count && code == 0; frame += BLOCK_FRAMES)
        code = add_block(work, frame, error);
    return code ? code : finish(work, error);
}

int compress_first_copy(const struct rebuild *rebuild, struct error *error)
{
    const struct job *job = rebuild->job;
    struct stored_chunk own;
    if (chunk_index_get(rebuild->server->store->index, job->chunk, &own) &&
        rebuild_is_done(rebuild, own.label.number))
        return 0;
    struct compression *work;
    int code = begin(rebuild, &work, error);
    if (code == 0) {
        work->index = frame_index_new(work->slices);
        work->packer = frame_packer_new(false);
    }
    if (code == 0 && job->probe)
        code = probe(work, error);
    if (code == 0)
        code = write_copy(work, job->slices, error);
    compression_free(work);
    return code;
}

int compress_further_copy(const struct rebuild *rebuild, struct error *error)
{
    const struct job *job = rebuild->job;
    if (rebuild_is_done(rebuild, job->slices))
        return 0;
    struct compression *work;
    int code = begin(rebuild, &work, error);
    work->origin = (struct origin){
        .chunk = job->chunk, .sources = job->sources, .source_count = job->sources_count};
    const struct frame_source source = first_copy(work);
    if (code == 0)
        code = frame_index_read(&source, &work->index, error);
    if (code == 0 && work->index->slices != work->slices)
        code =
            error_set(error, -E_DAMAGED, CHUNK_FORMAT " is not as long as its ranges", job->chunk);
    if (code == 0)
        code = write_copy(work, job->slices, error);
    compression_free(work);
    return code;
}
