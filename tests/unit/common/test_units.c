#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>
#include <glib.h>

#include "common/base/units.h"

struct example {
    const char *text;
    uint64_t value;
};

typedef int (*parser)(const char *text, uint64_t *value, struct error *error);

static void assert_parses(parser parse, const char *text, uint64_t expected)
{
    uint64_t value = 1234;
    struct error error;
    if (parse(text, &value, &error) < 0)
        fail_msg("%s", error.message);
    assert_int_equal(value, expected);
}

static void sizes_take_binary_and_decimal_units(void **state)
{
    static const struct example examples[] = {
        {"0", 0},           {"4096", 4096},      {"010", 10},      {"7B", 7},
        {"64MiB", 1 << 26}, {"64 mib", 1 << 26}, {"64M", 1 << 26}, {"64MB", 64000000},
        {"1kB", 1000},      {"1.5GiB", 3 << 29}, {".5K", 512},     {"1PiB", 1ULL << 50},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(examples); i++)
        assert_parses(units_parse_size, examples[i].text, examples[i].value);
}

static void times_take_units_and_add_up(void **state)
{
    static const struct example examples[] = {
        {"0", 0},
        {"0s", 0},
        {"500ms", 500},
        {"0.001s", 1},
        {"0.3s", 300},
        {"2 seconds", 2000},
        {"10min", 600000},
        {"1h30m", 5400000},
        {"1h 30m", 5400000},
        {"30d", 2592000000},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(examples); i++)
        assert_parses(units_parse_duration, examples[i].text, examples[i].value);
}

static void what_is_doubtful_or_too_large_is_refused(void **state)
{
    static const char *const for_all[] = {"",
                                          "-1",
                                          "-1s",
                                          "MiB",
                                          "s",
                                          "1,5",
                                          "1,5s",
                                          "0x10",
                                          "1e3",
                                          "1.5",
                                          "1 2",
                                          "1.2.3s",
                                          "1h30",
                                          "1MiB1",
                                          "0.0001s",
                                          "18446744073709551617",
                                          "99999999PiB",
                                          "9999999999999999d"};
    uint64_t value;
    for (size_t i = 0; i < G_N_ELEMENTS(for_all); i++) {
        assert_int_equal(units_parse_number(for_all[i], &value, NULL), -EINVAL);
        assert_int_equal(units_parse_size(for_all[i], &value, NULL), -EINVAL);
        assert_int_equal(units_parse_duration(for_all[i], &value, NULL), -EINVAL);
    }
    assert_int_equal(units_parse_duration("30", &value, NULL), -EINVAL);
    assert_int_equal(units_parse_number("3k", &value, NULL), -EINVAL);
}

static void printed_values_parse_back_the_same(void **state)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (int round = 0; round < 1000; round++) {
        uint64_t value = g_rand_int(random) % 5000;
        value = round % 2 ? value << (round % 49) : value * 60000;
        assert_parses(units_parse_size, units_size_text(value).text, value);
        assert_parses(units_parse_duration, units_duration_text(value).text, value);
    }
    assert_string_equal(units_size_text(64 << 20).text, "64MiB");
    assert_string_equal(units_duration_text(90000).text, "90s");
    assert_string_equal(units_size_rounded(1536).text, "1.5 KiB");
    assert_string_equal(units_size_rounded(0).text, "0 B");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sizes_take_binary_and_decimal_units),
        cmocka_unit_test(times_take_units_and_add_up),
        cmocka_unit_test(what_is_doubtful_or_too_large_is_refused),
        cmocka_unit_test(printed_values_parse_back_the_same),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
