/* The parts of replication and backups that need no etcd. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <cmocka.h>

#include "common/disk/image.h"
#include "master/log/etcd/protobuf.h"
#include "master/log/etcd/trimmer.h"

static int count_rows(void *context, const struct image_block *block, struct error *error)
{
    (void)error;
    *(size_t *)context += block->rows_count;
    return 0;
}

/* Reads it in pieces of `step` bytes. Returns how many rows it has, or the error. */
static int read_image(const GString *image, size_t step)
{
    size_t rows = 0;
    struct image_reader *reader = image_reader_new(count_rows, &rows);
    int code = 0;
    for (size_t at = 0; code == 0 && at < image->len; at += step)
        code =
            image_read(reader, (const uint8_t *)image->str + at, MIN(step, image->len - at), NULL);
    if (code == 0)
        code = image_read_end(reader, NULL, NULL);
    image_reader_free(reader);
    return code < 0 ? code : (int)rows;
}

/* Three blocks of one row each. `starts` gets where they and the last block start. */
static GString *write_image(size_t starts[4])
{
    GString *image = g_string_new(NULL);
    struct image_writer *writer = image_writer_new(&(struct image_head){.cluster = 7}, image);
    for (uint8_t i = 0; i < 3; i++) {
        struct image_row row = {{&i, 1}, {(const uint8_t *)"value", 5}};
        starts[i] = image->len;
        image_write_rows(writer, &(struct image_block){.table = "T", .rows = &row, .rows_count = 1},
                         image);
    }
    starts[3] = image->len;
    image_write_end(writer, image);
    image_writer_free(writer);
    return image;
}

static void an_image_reads_the_same_in_pieces_of_any_size(void **state)
{
    (void)state;
    g_autoptr(GString) image = write_image((size_t[4]){0});
    for (size_t step = 1; step <= image->len; step++)
        assert_int_equal(read_image(image, step), 3);
}

static void every_flipped_bit_and_every_cut_is_noticed(void **state)
{
    (void)state;
    g_autoptr(GString) image = write_image((size_t[4]){0});
    uint8_t *bytes = (uint8_t *)image->str;
    for (size_t bit = 0; bit < 8 * image->len; bit++) {
        bytes[bit / 8] ^= (uint8_t)(1 << bit % 8);
        assert_true(read_image(image, 64) < 0);
        bytes[bit / 8] ^= (uint8_t)(1 << bit % 8);
    }
    while (image->len > 0)
        assert_int_equal(read_image(g_string_truncate(image, image->len - 1), 64), -E_DAMAGED);
}

static void a_missing_block_is_noticed(void **state)
{
    (void)state;
    size_t starts[4] = {0};
    g_autoptr(GString) image = write_image(starts);
    g_string_erase(image, (gssize)starts[1], (gssize)(starts[2] - starts[1]));
    assert_int_equal(read_image(image, 64), -E_DAMAGED);
}

static void the_log_waits_for_a_running_standby_but_not_for_ever(void **state)
{
    (void)state;
    const struct log_point tail = {.position = 1000, .weight = 5000};
    const struct log_point head = {.position = 2024, .weight = 5000 + 1024 * 10};
    assert_int_equal(trimmer_plan(&tail, &head, head.position, 20000), tail.position);
    assert_int_equal(trimmer_plan(&tail, &head, head.position, 1280), head.position - 128);
    assert_int_equal(trimmer_plan(&tail, &head, 1500, 1280), 1500);
    assert_int_equal(trimmer_plan(&tail, &head, 0, 1280), tail.position);
    assert_int_equal(trimmer_plan(&tail, &head, 0, 160), head.position - 16 * 16);
}

static struct protobuf message_of(const void *bytes, size_t length, bool *malformed)
{
    *malformed = false;
    return (struct protobuf){.bytes = {bytes, length}, .malformed = malformed};
}

static void protobuf_is_written_as_in_its_specification(void **state)
{
    (void)state;
    g_autoptr(GString) message = g_string_new(NULL);
    size_t opened = protobuf_open(message, 3);
    protobuf_put_number(message, 1, 150);
    protobuf_close(message, opened);
    protobuf_put_bytes(message, 2, (struct bytes){(const uint8_t *)"testing", 7});
    assert_string_equal(message->str, "\x1a\x03\x08\x96\x01\x12\x07testing");
}

static void protobuf_passes_over_unknown_fields_and_notices_cuts(void **state)
{
    (void)state;
    g_autoptr(GString) message = g_string_new("\x09"
                                              "8 bytes!"
                                              "\x15"
                                              "four");
    size_t known = message->len, opened = protobuf_open(message, 300);
    protobuf_put_bytes(message, 1, (struct bytes){(const uint8_t[200]){0}, 200});
    protobuf_put_number(message, 2, UINT64_MAX);
    protobuf_close(message, opened);

    bool malformed;
    struct protobuf whole = message_of(message->str, message->len, &malformed);
    assert_true(protobuf_get(protobuf_get(whole, 300), 2).number == UINT64_MAX);
    assert_null(protobuf_get(protobuf_get(whole, 7), 1).bytes.data);
    assert_false(malformed);
    for (size_t length = known + 1; length < message->len; length++) {
        g_autofree void *cut = g_memdup2(message->str, length);
        assert_null(protobuf_get(message_of(cut, length, &malformed), 300).bytes.data);
        assert_true(malformed);
    }
    const char *const nonsense[] = {"\x0b", "\x0a\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
                                    "\x08\x80\x80\x80\x80\x80\x80\x80\x80\x80\x80\x01"};
    for (size_t i = 0; i < G_N_ELEMENTS(nonsense); i++) {
        protobuf_get(message_of(nonsense[i], strlen(nonsense[i]), &malformed), 1);
        assert_true(malformed);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_image_reads_the_same_in_pieces_of_any_size),
        cmocka_unit_test(every_flipped_bit_and_every_cut_is_noticed),
        cmocka_unit_test(a_missing_block_is_noticed),
        cmocka_unit_test(the_log_waits_for_a_running_standby_but_not_for_ever),
        cmocka_unit_test(protobuf_is_written_as_in_its_specification),
        cmocka_unit_test(protobuf_passes_over_unknown_fields_and_notices_cuts),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
