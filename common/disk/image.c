/* The format:
 *
 *   "gfsfs metadata 1\n"
 *   | length | CRC32C | packed image_block |     repeated; both numbers in 4 bytes, little-endian
 *
 * 1. The first block has the head, with the cluster's id and the store's format. The last has the
 *    SHA-256 of every byte before it, and nothing follows. So an image that was cut short, spliced
 *    or changed is never taken for a whole one.
 * 2. Each block between has rows of one table, in key order, as the store packs them. Tables go by
 *    name, and nothing depends on the database's pages or on the machine.
 * 3. A block is passed on only if its own checksum holds. */
#include "common/disk/image.h"

#include <openssl/evp.h>
#include <string.h>

#include "common/wire/slice.h"

#define MAGIC_STEM "gfsfs metadata "
#define MAGIC MAGIC_STEM "1\n"

struct frame {
    uint32_t length, crc;
};

struct digest {
    uint8_t bytes[32];
};

static EVP_MD_CTX *digest_begin(void)
{
    EVP_MD_CTX *sum = EVP_MD_CTX_new();
    INVARIANT(sum && EVP_DigestInit_ex(sum, EVP_sha256(), NULL));
    return sum;
}

static void digest_add(EVP_MD_CTX *sum, const void *bytes, size_t length)
{
    INVARIANT(EVP_DigestUpdate(sum, bytes, length));
}

static struct digest digest_so_far(const EVP_MD_CTX *sum)
{
    struct digest digest;
    EVP_MD_CTX *copy = EVP_MD_CTX_new();
    INVARIANT(copy && EVP_MD_CTX_copy_ex(copy, sum) &&
              EVP_DigestFinal_ex(copy, digest.bytes, NULL));
    EVP_MD_CTX_free(copy);
    return digest;
}

struct image_writer {
    EVP_MD_CTX *sum;
};

void image_write_rows(struct image_writer *writer, const struct image_block *block, GString *out)
{
    size_t start = out->len, payload = start + sizeof(struct frame);
    g_string_set_size(out, payload);
    schema_pack(image_block_schema(), block, out);
    size_t length = out->len - payload;
    INVARIANT(length <= IMAGE_BLOCK_MAX);
    uint32_t crc = crc32c(out->str + payload, length);
    const struct frame frame = {GUINT32_TO_LE((uint32_t)length), GUINT32_TO_LE(crc)};
    memcpy(out->str + start, &frame, sizeof frame);
    digest_add(writer->sum, out->str + start, out->len - start);
}

struct image_writer *image_writer_new(const struct image_head *head, GString *out)
{
    struct image_writer *writer = g_new(struct image_writer, 1);
    writer->sum = digest_begin();
    g_string_append(out, MAGIC);
    digest_add(writer->sum, MAGIC, strlen(MAGIC));
    struct image_head copy = *head;
    image_write_rows(writer, &(struct image_block){.head = &copy}, out);
    return writer;
}

void image_write_end(struct image_writer *writer, GString *out)
{
    struct digest digest = digest_so_far(writer->sum);
    image_write_rows(writer, &(struct image_block){.sha256 = {digest.bytes, sizeof digest}}, out);
}

void image_writer_free(struct image_writer *writer)
{
    EVP_MD_CTX_free(writer->sum);
    g_free(writer);
}

struct image_reader {
    image_visitor visit;
    void *context;
    EVP_MD_CTX *sum;
    GString *pending; /* the bytes so far of what is awaited */
    uint64_t offset;  /* of those, in the image */
    enum {
        AWAITS_MAGIC,
        AWAITS_HEAD,
        AWAITS_ROWS,
        AWAITS_NOTHING
    } state;
    struct image_head head;
};

struct image_reader *image_reader_new(image_visitor visit, void *context)
{
    struct image_reader *reader = g_new(struct image_reader, 1);
    *reader = (struct image_reader){
        .visit = visit, .context = context, .sum = digest_begin(), .pending = g_string_new(NULL)};
    return reader;
}

void image_reader_free(struct image_reader *reader)
{
    EVP_MD_CTX_free(reader->sum);
    g_string_free(reader->pending, true);
    g_free(reader);
}

static int refuse(const struct image_reader *reader, const char *why, struct error *error)
{
    return error_set(error, -E_DAMAGED, "it is damaged at byte %" G_GUINT64_FORMAT ": %s",
                     reader->offset, why);
}

static struct frame pending_frame(const struct image_reader *reader)
{
    struct frame frame = {0};
    if (reader->pending->len >= sizeof frame)
        memcpy(&frame, reader->pending->str, sizeof frame);
    return (struct frame){GUINT32_FROM_LE(frame.length), GUINT32_FROM_LE(frame.crc)};
}

static size_t awaited_length(const struct image_reader *reader)
{
    return reader->state == AWAITS_MAGIC ? strlen(MAGIC)
                                         : sizeof(struct frame) + pending_frame(reader).length;
}

static int take_magic(struct image_reader *reader, struct error *error)
{
    if (!g_str_has_prefix(reader->pending->str, MAGIC_STEM))
        return error_set(error, -E_DAMAGED, "it is not a gfsfs backup, or its start is damaged");
    if (strcmp(reader->pending->str, MAGIC) != 0)
        return error_set(error, -EPROTONOSUPPORT,
                         "it is damaged, or in a format that only a newer release knows");
    reader->state = AWAITS_HEAD;
    return 0;
}

static int take_block(struct image_reader *reader, struct error *error)
{
    SCOPED_ARENA(arena);
    struct frame frame = pending_frame(reader);
    const struct bytes packed = {(const uint8_t *)reader->pending->str + sizeof frame,
                                 frame.length};
    struct image_block block;
    if (crc32c(packed.data, packed.length) != frame.crc)
        return refuse(reader, "a block fails its checksum", error);
    int code = schema_unpack(image_block_schema(), packed, &arena, &block);
    if (code == -EPROTONOSUPPORT)
        return error_set(error, code, "it was written by a newer gfsfs; upgrade gfsfs");
    if (code < 0 || (block.head != NULL) != (reader->state == AWAITS_HEAD))
        return refuse(reader, "a block is out of place", error);
    if (block.sha256.length > 0) {
        struct digest digest = digest_so_far(reader->sum);
        if (block.sha256.length != sizeof digest ||
            memcmp(block.sha256.data, digest.bytes, sizeof digest) != 0)
            return refuse(reader, "the whole fails its checksum", error);
        reader->state = AWAITS_NOTHING;
        return 0;
    }
    /* Zeros pass for an empty block, whose checksum is 0. */
    if (!block.head && block.rows_count == 0)
        return refuse(reader, "a block is empty", error);
    if (block.head)
        reader->head = *block.head;
    reader->state = AWAITS_ROWS;
    return reader->visit ? reader->visit(reader->context, &block, error) : 0;
}

int image_read(struct image_reader *reader, const uint8_t *data, size_t length, struct error *error)
{
    GString *pending = reader->pending;
    while (length > 0) {
        if (reader->state == AWAITS_NOTHING)
            return refuse(reader, "bytes follow its end", error);
        size_t taken = MIN(length, awaited_length(reader) - pending->len);
        g_string_append_len(pending, (const char *)data, (gssize)taken);
        data += taken;
        length -= taken;
        if (reader->state != AWAITS_MAGIC && pending_frame(reader).length > IMAGE_BLOCK_MAX)
            return refuse(reader, "a block is too long", error);
        if (pending->len < awaited_length(reader))
            continue;
        int code =
            reader->state == AWAITS_MAGIC ? take_magic(reader, error) : take_block(reader, error);
        if (code < 0)
            return code;
        digest_add(reader->sum, pending->str, pending->len);
        reader->offset += pending->len;
        g_string_truncate(pending, 0);
    }
    return 0;
}

int image_read_end(const struct image_reader *reader, struct image_head *head, struct error *error)
{
    if (reader->state != AWAITS_NOTHING)
        return refuse(reader, "it is cut short", error);
    if (head)
        *head = reader->head;
    return 0;
}
