#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <glib.h>

#include "common/base/id_ranges.h"

enum {
    SPAN = 300,
    FAR = 1000000
};

static void it_is_exact_while_the_runs_are_few(void **state)
{
    (void)state;
    g_autoptr(GRand) dice = g_rand_new_with_seed(1);
    for (int round = 0; round < 50; round++) {
        struct id_ranges set = {0};
        bool model[SPAN + 8] = {0};
        for (int step = 0; step < 100; step++) {
            uint64_t from = g_rand_int(dice) % SPAN, to = from + g_rand_int(dice) % 8;
            id_ranges_add(&set, from, to);
            for (uint64_t id = from; id < to; id++)
                model[id] = true;
            for (size_t i = 1; i < set.bounds_count; i++)
                assert_true(set.bounds[i - 1] < set.bounds[i]);
        }
        for (uint64_t id = 0; id < G_N_ELEMENTS(model); id++)
            assert_int_equal(id_ranges_contain(&set, id), model[id]);
        id_ranges_free(&set);
    }
}

static void too_many_runs_lose_no_number_and_keep_the_widest_gaps(void **state)
{
    (void)state;
    struct id_ranges set = {0};
    for (uint64_t i = 0; i < 5000; i++) {
        uint64_t id = i % 2 * FAR + i * 7919 % 5000 * 10;
        id_ranges_add(&set, id, id + 1);
        assert_true(set.bounds_count / 2 <= ID_RANGES_MAX);
    }
    for (uint64_t i = 0; i < 5000; i++)
        assert_true(id_ranges_contain(&set, i % 2 * FAR + i * 7919 % 5000 * 10));
    assert_false(id_ranges_contain(&set, FAR / 2));
    assert_false(id_ranges_contain(&set, 2ULL * FAR));
    id_ranges_free(&set);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(it_is_exact_while_the_runs_are_few),
        cmocka_unit_test(too_many_runs_lose_no_number_and_keep_the_widest_gaps),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
