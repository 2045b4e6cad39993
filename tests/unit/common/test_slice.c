#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "common/wire/slice.h"

static void the_checksum_is_standard_crc32c(void **state)
{
    assert_int_equal(crc32c("123456789", 9), 0xe3069283);
}

static void any_flipped_bit_is_caught(void **state)
{
    uint8_t slice[SLICE_SIZE];
    slice_build(slice, 7, 3, "hello", 5);
    assert_true(slice_is_intact(slice, 7, 3));
    for (size_t bit = 0; bit < (size_t)SLICE_SIZE * 8; bit++) {
        slice[bit / 8] ^= 1 << bit % 8;
        assert_false(slice_is_intact(slice, 7, 3));
        slice[bit / 8] ^= 1 << bit % 8;
    }
}

static void a_misplaced_or_blank_slice_is_caught(void **state)
{
    uint8_t slice[SLICE_SIZE] = {0};
    assert_false(slice_is_intact(slice, 7, 3));
    slice_build(slice, 7, 3, "hello", 5);
    assert_false(slice_is_intact(slice, 7, 4));
    assert_false(slice_is_intact(slice, 8, 3));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_checksum_is_standard_crc32c),
        cmocka_unit_test(any_flipped_bit_is_caught),
        cmocka_unit_test(a_misplaced_or_blank_slice_is_caught),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
