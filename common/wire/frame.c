#include "common/wire/frame.h"

#include <endian.h>
#include <string.h>
#include <zstd.h>

enum {
    /* Short frames lose the matches that lie further back. These make up for most of that. */
    LEVEL = 9,
    SHORTEST_MATCH = 5, /* which also suits logs better than the level's own, and unpacks faster */
    QUICK_LEVEL = 1,
    SAVING_SHARE = 64, /* a frame that shrinks by less is not worth decompressing */
    UNPACKERS_KEPT = 16,
};

struct frame_packer {
    ZSTD_CCtx *context;
};

struct frame_unpackers {
    GAsyncQueue *idle;
    _Atomic int count; /* of those, roughly */
};

bool frame_parse(const uint8_t *header, struct frame *frame)
{
    uint32_t words[FRAME_HEADER_SIZE / 4];
    memcpy(words, header, sizeof words);
    uint32_t body = le32toh(words[2]);
    *frame = (struct frame){le32toh(words[0]), le32toh(words[1]), FRAME_HEADER_SIZE + body,
                            le32toh(words[3])};
    return frame->count <= FRAME_SLICES && frame->first <= CHUNK_SLICES_MAX - frame->count &&
           body > 0 && body <= frame_plain_bytes(*frame);
}

static uint32_t checksum_of(uint64_t chunk, struct frame frame, const uint8_t *plain)
{
    return crc32c(plain, frame_plain_bytes(frame)) ^ slice_salt(chunk, frame.first);
}

struct frame_packer *frame_packer_new(bool quick)
{
    struct frame_packer *packer = g_new(struct frame_packer, 1);
    packer->context = ZSTD_createCCtx();
    INVARIANT(packer->context);
    ZSTD_CCtx_setParameter(packer->context, ZSTD_c_compressionLevel, quick ? QUICK_LEVEL : LEVEL);
    ZSTD_CCtx_setParameter(packer->context, ZSTD_c_minMatch, SHORTEST_MATCH);
    return packer;
}

void frame_packer_free(struct frame_packer *packer)
{
    if (packer)
        ZSTD_freeCCtx(packer->context);
    g_free(packer);
}

size_t frame_pack(struct frame_packer *packer, uint64_t chunk, uint32_t first, uint32_t count,
                  const uint8_t *plain, uint8_t *out)
{
    INVARIANT(count > 0 && count <= FRAME_SLICES);
    const struct frame frame = {.first = first, .count = count};
    uint32_t checksum = checksum_of(chunk, frame, plain);
    size_t length = frame_plain_bytes(frame), body = length;
    if (packer)
        body = ZSTD_compress2(packer->context, out + FRAME_HEADER_SIZE,
                              length - length / SAVING_SHARE, plain, length);
    if (!packer || ZSTD_isError(body))
        memcpy(out + FRAME_HEADER_SIZE, plain, body = length);
    const uint32_t words[] = {htole32(first), htole32(count), htole32((uint32_t)body),
                              htole32(checksum)};
    memcpy(out, words, sizeof words);
    return FRAME_HEADER_SIZE + body;
}

struct frame_unpacker *frame_unpacker_new(void)
{
    struct frame_unpacker *unpacker = g_new(struct frame_unpacker, 1);
    unpacker->context = ZSTD_createDCtx();
    INVARIANT(unpacker->context);
    return unpacker;
}

void frame_unpacker_free(void *unpacker)
{
    if (unpacker)
        ZSTD_freeDCtx(((struct frame_unpacker *)unpacker)->context);
    g_free(unpacker);
}

struct frame_unpackers *frame_unpackers_new(void)
{
    struct frame_unpackers *unpackers = g_new0(struct frame_unpackers, 1);
    unpackers->idle = g_async_queue_new_full(frame_unpacker_free);
    return unpackers;
}

void frame_unpackers_free(struct frame_unpackers *unpackers)
{
    g_async_queue_unref(unpackers->idle);
    g_free(unpackers);
}

struct frame_unpacker *frame_unpackers_take(struct frame_unpackers *unpackers)
{
    struct frame_unpacker *unpacker = g_async_queue_try_pop(unpackers->idle);
    if (!unpacker)
        return frame_unpacker_new();
    unpackers->count--;
    return unpacker;
}

void frame_unpackers_return(struct frame_unpackers *unpackers, struct frame_unpacker *unpacker)
{
    if (!unpacker || unpackers->count >= UNPACKERS_KEPT) {
        frame_unpacker_free(unpacker);
        return;
    }
    unpackers->count++;
    g_async_queue_push_front(unpackers->idle, unpacker);
}

bool frame_unpack(struct frame_unpacker *unpacker, uint64_t chunk, struct frame frame,
                  const uint8_t *bytes, uint8_t *plain)
{
    const uint8_t *body = bytes + FRAME_HEADER_SIZE;
    size_t size = frame.size - FRAME_HEADER_SIZE, length = frame_plain_bytes(frame);
    const uint32_t magic = htole32(ZSTD_MAGICNUMBER);
    if (size == length)
        memcpy(plain, body, length);
    /* The library also knows formats from before Zstandard 1.0, which size their own memory. */
    else if (size < sizeof magic || memcmp(body, &magic, sizeof magic) != 0 ||
             ZSTD_findFrameCompressedSize(body, size) != size ||
             ZSTD_decompressDCtx(unpacker->context, plain, length, body, size) != length)
        return false;
    return checksum_of(chunk, frame, plain) == frame.checksum;
}
