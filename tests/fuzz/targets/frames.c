/* The payload of a compressed chunk: its index and its frames. */
#include <string.h>

#include "chunkd/store/frame_index.h"
#include "tests/fuzz/fuzz.h"

#define CHUNK (CHUNK_ID_MARKED | CHUNK_ID_FORMAT_2 | CHUNK_ID_COMPRESSED | 7)

/* Every slice that is ever packed, so that what unpacks can be told from wrong bytes. The slices of
 * every fourth frame do not compress. */
static void fill(uint32_t first, uint32_t count, uint8_t *plain)
{
    for (uint32_t slice = first; slice < first + count; slice++) {
        uint32_t state = slice + 1;
        for (size_t i = 0; i < SLICE_PAYLOAD_MAX; i++) {
            if (slice / FRAME_SLICES % 4 == 2 || i % 64 == 0)
                state = state * 1664525 + 1013904223;
            *plain++ = (uint8_t)(state >> 24);
        }
    }
}

static int read_input(void *context, uint32_t first, uint32_t count, uint8_t *payload,
                      struct error *error)
{
    const struct bytes *input = context;
    CHECK(((size_t)first + count) * SLICE_PAYLOAD_MAX <= input->length);
    memcpy(payload, input->data + (size_t)first * SLICE_PAYLOAD_MAX,
           (size_t)count * SLICE_PAYLOAD_MAX);
    return 0;
}

static bool unpacks(struct frame frame, const uint8_t *bytes)
{
    struct frame_unpacker *unpacker = frame_unpacker_new();
    g_autofree uint8_t *plain = g_malloc(frame_plain_bytes(frame)); /* so that ASan sees more */
    bool sound = frame_unpack(unpacker, CHUNK, frame, bytes, plain);
    if (sound) {
        fill(frame.first, frame.count, unpacker->plain);
        CHECK(memcmp(plain, unpacker->plain, frame_plain_bytes(frame)) == 0);
        CHECK(!frame_unpack(unpacker, CHUNK + 1, frame, bytes, plain));
    }
    frame_unpacker_free(unpacker);
    return sound;
}

static bool check_frame(struct bytes input)
{
    struct frame frame;
    return input.length >= FRAME_HEADER_SIZE && frame_parse(input.data, &frame) &&
           frame.size <= input.length && unpacks(frame, input.data);
}

static bool check_payload(struct bytes input)
{
    const struct frame_source source = {CHUNK, (uint32_t)(input.length / SLICE_PAYLOAD_MAX),
                                        read_input, &input};
    struct frame_index *index = NULL;
    struct error error;
    if (!fuzz_check_outcome(frame_index_read(&source, &index, &error), -E_DAMAGED, &error))
        return false;
    struct frame_run run;
    struct frame frame;
    bool sound = fuzz_check_outcome(
        frame_index_fetch(&source, index, 0, index->slices, &run, &error), -E_DAMAGED, &error);
    for (const uint8_t *bytes; sound && (bytes = frame_run_next(&run, &frame));)
        sound = unpacks(frame, bytes);
    g_free(run.buffer);
    frame_index_unref(index);
    return sound;
}

static uint32_t append_frame(uint32_t first, uint32_t count, GString *out)
{
    struct frame_packer *packer = frame_packer_new(true);
    g_autofree uint8_t *plain = g_malloc(FRAME_BYTES), *packed = g_malloc(FRAME_SIZE_MAX);
    fill(first, count, plain);
    size_t size = frame_pack(packer, CHUNK, first, count, plain, packed);
    g_string_append_len(out, (const char *)packed, (gssize)size);
    frame_packer_free(packer);
    return (uint32_t)size;
}

static void generate_frame(GRand *random, GString *out)
{
    append_frame(fuzz_below(random, 64), 1 + fuzz_below(random, FRAME_SLICES), out);
}

static void generate_payload(GRand *random, GString *out)
{
    struct frame_index *index = frame_index_new(1 + fuzz_below(random, 3 * FRAME_SLICES));
    for (uint32_t i = 0, first = 0; i < index->count; i++, first += FRAME_SLICES)
        index->offsets[i + 1] =
            index->offsets[i] + append_frame(first, MIN(index->slices - first, FRAME_SLICES), out);
    size_t length;
    g_autofree uint8_t *tail = frame_index_pack(index, &length);
    g_string_append_len(out, (const char *)tail, (gssize)length);
    CHECK(index->offsets[index->count] + length <=
          frames_stored_at_most((uint64_t)index->slices * SLICE_PAYLOAD_MAX));
    frame_index_unref(index);
}

static const struct fuzz_form forms[] = {
    {"frame", check_frame, generate_frame},
    {"payload", check_payload, generate_payload},
};

const struct fuzz_target fuzz_target = {forms, G_N_ELEMENTS(forms),
                                        (const char *const[]){"\x28\xb5\x2f\xfd", NULL}, 300};
