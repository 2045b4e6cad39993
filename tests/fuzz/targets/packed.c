/* The binary forms that the master stores: packed messages, backup images and ACLs. */
#include <linux/posix_acl.h>
#include <string.h>

#include "common/disk/image.h"
#include "common/wire/acl.h"
#include "common/wire/slice.h"
#include "tests/fuzz/values.h"

static bool check_message(struct bytes input)
{
    SCOPED_ARENA(arena);
    const struct schema *schema = values_take_schema(&input);
    if (!schema)
        return false;
    void *value = arena_alloc(&arena, schema->size), *again = arena_alloc(&arena, schema->size);
    int code = schema_unpack(schema, input, &arena, value);
    CHECK(code == 0 || code == -E_DAMAGED || code == -EPROTONOSUPPORT);
    if (code)
        return false;
    g_autoptr(GString) packed = g_string_new(NULL);
    schema_pack(schema, value, packed);
    CHECK(schema_unpack(schema, fuzz_bytes_of(packed), &arena, again) == 0);
    CHECK(values_equal(schema, value, again));
    schema_copy(schema, value, &arena, again);
    CHECK(values_equal(schema, value, again));

    /* A row that was cut or lengthened never passes for a whole one. */
    struct bytes cut = {input.data, crc32c(input.data, input.length) % input.length};
    CHECK(schema_unpack(schema, cut, &arena, again) == -E_DAMAGED);
    g_string_append_c(packed, 0);
    CHECK(schema_unpack(schema, fuzz_bytes_of(packed), &arena, again) == -E_DAMAGED);
    return true;
}

static void generate_message(GRand *random, GString *out)
{
    SCOPED_ARENA(arena);
    const struct schema *schema = values_pick_schema(random, out);
    const void *value = values_generate(random, schema, &arena);
    size_t start = out->len;
    schema_pack(schema, value, out);
    void *again = arena_alloc(&arena, schema->size);
    struct bytes packed = {(const uint8_t *)out->str + start, out->len - start};
    CHECK(schema_unpack(schema, packed, &arena, again) == 0 && values_equal(schema, value, again));
}

static int note_block(void *seen, const struct image_block *block, struct error *error)
{
    (void)error;
    CHECK((block->head != NULL) == (((GString *)seen)->len == 0));
    schema_pack(image_block_schema(), block, seen);
    return 0;
}

static bool read_image(struct bytes image, size_t step, GString *seen)
{
    struct image_reader *reader = image_reader_new(note_block, seen);
    struct error error = {0};
    int code = 0;
    for (size_t at = 0; at < image.length && code == 0; at += step)
        code = image_read(reader, image.data + at, MIN(step, image.length - at), &error);
    if (code == 0)
        code = image_read_end(reader, NULL, &error);
    image_reader_free(reader);
    return fuzz_check_outcome(code, code == -EPROTONOSUPPORT ? code : -E_DAMAGED, &error);
}

/* With right checksums, a mutation gets as far as the block's own parser. */
static void mend_checksums(GString *image)
{
    const char *end_of_magic = memchr(image->str, '\n', image->len);
    size_t at = end_of_magic ? (size_t)(end_of_magic - image->str) + 1 : image->len;
    for (uint32_t frame[2]; image->len - at >= sizeof frame; at += GUINT32_FROM_LE(frame[0])) {
        memcpy(frame, image->str + at, sizeof frame);
        at += sizeof frame;
        if (GUINT32_FROM_LE(frame[0]) > image->len - at)
            return;
        frame[1] = GUINT32_TO_LE(crc32c(image->str + at, GUINT32_FROM_LE(frame[0])));
        memcpy(image->str + at - sizeof frame, frame, sizeof frame);
    }
}

static bool check_image(struct bytes input)
{
    size_t step = 1 + fuzz_take_number(&input, 1);
    g_autoptr(GString) image = g_string_new_len((const char *)input.data, (gssize)input.length);
    g_autoptr(GString) at_once = g_string_new(NULL);
    g_autoptr(GString) in_steps = g_string_new(NULL);
    if (step % 2)
        mend_checksums(image);
    bool whole = read_image(fuzz_bytes_of(image), image->len, at_once);
    CHECK(read_image(fuzz_bytes_of(image), step, in_steps) == whole);
    CHECK(g_string_equal(at_once, in_steps));
    if (!whole)
        return false;
    size_t at = crc32c(input.data, input.length) % image->len;
    struct bytes cut = {(const uint8_t *)image->str, at};
    CHECK(!read_image(cut, step, g_string_truncate(in_steps, 0)));
    image->str[at] ^= 1;
    CHECK(!read_image(fuzz_bytes_of(image), step, g_string_truncate(in_steps, 0)));
    return true;
}

static void generate_image(GRand *random, GString *out)
{
    SCOPED_ARENA(arena);
    fuzz_append_bytes(random, 1, out);
    struct image_writer *writer =
        image_writer_new(values_generate(random, image_head_schema(), &arena), out);
    for (uint32_t count = fuzz_below(random, 4); count > 0; count--) {
        struct image_block *block = values_generate(random, image_block_schema(), &arena);
        block->head = NULL;
        block->sha256.length = 0;
        image_write_rows(writer, block, out);
    }
    image_write_end(writer, out);
    image_writer_free(writer);
}

static bool check_acl(struct bytes input)
{
    SCOPED_ARENA(arena);
    uint32_t mode = (uint32_t)fuzz_take_number(&input, 2) & 0777;
    struct error error = {0};
    if (acl_is_empty(input) || !fuzz_check_outcome(acl_check(input, &error), -EINVAL, &error))
        return false;
    CHECK(acl_permissions(input) <= 0777);
    struct bytes changed = acl_with_mode(input, mode, &arena);
    CHECK(acl_check(changed, NULL) == 0 && acl_permissions(changed) == mode);
    CHECK(acl_is_extended(changed) == acl_is_extended(input));
    struct bytes restored = acl_with_mode(changed, acl_permissions(input), &arena);
    CHECK(restored.length == input.length && memcmp(restored.data, input.data, input.length) == 0);

    /* No entry gives anyone more than the mode shows. */
    struct attr inode = {.mode = mode, .uid = 1, .gid = 1};
    uint64_t group = 2;
    struct actor actor = {.uid = 2, .groups = &group, .groups_count = 1};
    for (uint32_t bit = 1; bit <= 4; bit *= 2)
        CHECK(!acl_allows(changed, &inode, &actor, bit) || (mode >> 3 | mode) & bit);
    return true;
}

static void append_entries(GRand *random, uint8_t tag, uint32_t count, GString *out)
{
    for (uint32_t id = 1; id <= count; id++) {
        const uint8_t entry[8] = {tag, 0, (uint8_t)fuzz_below(random, 8), 0, (uint8_t)id};
        g_string_append_len(out, (const char *)entry, sizeof entry);
    }
}

static void generate_acl(GRand *random, GString *out)
{
    uint32_t users = fuzz_below(random, 3), groups = fuzz_below(random, 3);
    fuzz_append_bytes(random, 2, out);
    g_string_append_len(out, "\2\0\0\0", 4);
    append_entries(random, ACL_USER_OBJ, 1, out);
    append_entries(random, ACL_USER, users, out);
    append_entries(random, ACL_GROUP_OBJ, 1, out);
    append_entries(random, ACL_GROUP, groups, out);
    append_entries(random, ACL_MASK, users + groups > 0 ? 1 : fuzz_below(random, 2), out);
    append_entries(random, ACL_OTHER, 1, out);
}

static const struct fuzz_form forms[] = {{"message", check_message, generate_message},
                                         {"image", check_image, generate_image},
                                         {"acl", check_acl, generate_acl}};

static const char *const words[] = {
    "\x01", "\x7f", "\x80", "\xff\xff\xff\xff", "\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01", NULL};

const struct fuzz_target fuzz_target = {forms, G_N_ELEMENTS(forms), words, 2000};
