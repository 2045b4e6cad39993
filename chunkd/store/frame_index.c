#include "chunkd/store/frame_index.h"

#include <endian.h>
#include <string.h>

#include "chunkd/store/chunk_file.h"

enum {
    WORD = 4,
    TAIL_SLICES = 2, /* hold the index of a chunk of up to 127 MiB */
};

static uint32_t frames_for(uint32_t slices)
{
    return (slices + FRAME_SLICES - 1) / FRAME_SLICES;
}

static size_t packed_size(uint32_t frames)
{
    return ((size_t)frames + 3) * WORD;
}

static uint32_t get_word(const uint8_t *bytes, size_t nth)
{
    uint32_t word;
    memcpy(&word, bytes + nth * WORD, WORD);
    return le32toh(word);
}

static void put_word(uint8_t *bytes, size_t nth, uint32_t value)
{
    uint32_t word = htole32(value);
    memcpy(bytes + nth * WORD, &word, WORD);
}

struct frame_index *frame_index_new(uint32_t plain_slices)
{
    uint32_t count = frames_for(plain_slices);
    struct frame_index *index =
        g_atomic_rc_box_alloc0(sizeof *index + ((size_t)count + 1) * sizeof *index->offsets);
    index->slices = plain_slices;
    index->count = count;
    return index;
}

void frame_index_unref(void *index)
{
    if (index)
        g_atomic_rc_box_release(index);
}

uint8_t *frame_index_pack(const struct frame_index *index, size_t *length)
{
    size_t frames_end = index->offsets[index->count], size = packed_size(index->count);
    *length = geometry_padded(geometry_of_format(2), frames_end + size) - frames_end;
    uint8_t *tail = g_malloc0(*length), *packed = tail + *length - size;
    for (uint32_t i = 0; i <= index->count; i++)
        put_word(packed, i, index->offsets[i]);
    put_word(packed, index->count + 1, index->slices);
    put_word(packed, index->count + 2, crc32c(packed, size - WORD));
    return tail;
}

/* `room` is what the payload has for frames. */
static bool unpack(const uint8_t *packed, uint64_t room, struct frame_index *index)
{
    bool sound = get_word(packed, 0) == 0 && get_word(packed, index->count + 2) ==
                                                 crc32c(packed, packed_size(index->count) - WORD);
    for (uint32_t i = 1; i <= index->count && sound; i++) {
        index->offsets[i] = get_word(packed, i);
        uint32_t size = index->offsets[i] - index->offsets[i - 1];
        sound = size > FRAME_HEADER_SIZE && size <= FRAME_SIZE_MAX && index->offsets[i] <= room;
    }
    return sound;
}

static int bad_index(const struct frame_source *source, struct error *error)
{
    error_set(error, -E_DAMAGED, "the index of " CHUNK_FORMAT " is damaged", source->chunk);
    return -E_DAMAGED;
}

/* The last `count` slices go to `*tail`. */
static int read_tail(const struct frame_source *source, uint32_t count, uint8_t **tail,
                     struct error *error)
{
    if (count == 0 || count > source->slices)
        return bad_index(source, error);
    *tail = g_realloc(*tail, (size_t)count * SLICE_PAYLOAD_MAX);
    return source->read(source->context, source->slices - count, count, *tail, error);
}

int frame_index_read(const struct frame_source *source, struct frame_index **index,
                     struct error *error)
{
    const struct geometry geometry = geometry_of_format(2);
    g_autofree uint8_t *tail = NULL;
    uint32_t count = MIN(source->slices, TAIL_SLICES);
    int code = read_tail(source, count, &tail, error);
    if (code)
        return code;
    uint32_t plain = get_word(tail, geometry_bytes(geometry, count) / WORD - 2);
    if (plain == 0 || plain > CHUNK_SLICES_MAX)
        return bad_index(source, error);
    size_t size = packed_size(frames_for(plain));
    if (geometry_slices(geometry, size) > count &&
        (code = read_tail(source, count = geometry_slices(geometry, size), &tail, error)))
        return code;
    *index = frame_index_new(plain);
    if (unpack(tail + geometry_bytes(geometry, count) - size,
               geometry_bytes(geometry, source->slices) - size, *index))
        return 0;
    g_clear_pointer(index, frame_index_unref);
    return bad_index(source, error);
}

int frame_index_fetch(const struct frame_source *source, const struct frame_index *index,
                      uint32_t first, uint32_t count, struct frame_run *run, struct error *error)
{
    INVARIANT(count > 0 && first < index->slices && count <= index->slices - first);
    const struct geometry geometry = geometry_of_format(2);
    uint32_t from = first / FRAME_SLICES, to = frames_for(first + count);
    uint32_t start = geometry_slice_at(geometry, index->offsets[from]);
    uint32_t slices = geometry_slices(geometry, index->offsets[to]) - start;
    run->buffer = g_malloc(geometry_bytes(geometry, slices));
    run->left = (struct bytes){run->buffer + index->offsets[from] % geometry.payload,
                               index->offsets[to] - index->offsets[from]};
    int code = source->read(source->context, start, slices, run->buffer, error);
    for (uint32_t i = from; i < to && code == 0; i++) {
        struct frame frame;
        if (!frame_parse(run->left.data + (index->offsets[i] - index->offsets[from]), &frame) ||
            frame.first != i * FRAME_SLICES ||
            frame.count != MIN(index->slices - frame.first, FRAME_SLICES) ||
            frame.size != index->offsets[i + 1] - index->offsets[i])
            code = error_set(error, -E_DAMAGED, "frame %u of " CHUNK_FORMAT " is damaged", i,
                             source->chunk);
    }
    return code;
}

const uint8_t *frame_run_next(struct frame_run *run, struct frame *frame)
{
    const uint8_t *bytes = run->left.data;
    if (run->left.length == 0)
        return NULL;
    INVARIANT(frame_parse(bytes, frame));
    run->left = (struct bytes){bytes + frame->size, run->left.length - frame->size};
    return bytes;
}
