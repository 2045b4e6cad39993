/* Which disks count as slow, and who gets a place among the transfers. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "chunkd/api/transfers.h"
#include "chunkd/base/verdict.h"

static const struct yardstick QUICK_OTHERS = {.least_us = 100000, .usual_us = 2000};

/* The verdict after so many seconds of that delay. */
static bool after(struct verdict *verdict, struct yardstick yardstick, uint64_t delay_us,
                  int seconds)
{
    while (seconds-- > 0)
        verdict_weigh(verdict, yardstick, delay_us, 1000);
    return verdict->slow;
}

static void only_a_delay_that_lasts_changes_the_verdict(void **state)
{
    (void)state;
    struct verdict verdict = {0};
    for (int i = 0; i < 10; i++) {
        assert_false(after(&verdict, QUICK_OTHERS, 9000000, 3));
        assert_false(after(&verdict, QUICK_OTHERS, 3000, 1));
    }
    assert_true(after(&verdict, QUICK_OTHERS, 200000, 4));
    assert_true(after(&verdict, QUICK_OTHERS, 3000, 3));
    assert_false(after(&verdict, QUICK_OTHERS, 3000, 1));
}

static void a_disk_is_judged_against_the_others(void **state)
{
    (void)state;
    const struct yardstick slow_others = {100000, 900000}, unknown = {100000, 0};
    struct verdict verdict = {0};
    assert_false(after(&verdict, QUICK_OTHERS, 90000, 60));
    assert_false(after(&verdict, slow_others, 2000000, 60));
    assert_false(after(&verdict, unknown, 2000000, 60));
    assert_false(after(&verdict, (struct yardstick){0, 2000}, 2000000, 60));
    assert_true(after(&verdict, QUICK_OTHERS, 2000000, 4));
    assert_true(after(&verdict, unknown, 2000000, 60));
    assert_false(after(&verdict, slow_others, 2000000, 4));
}

static void a_disk_that_gets_much_done_is_only_busy(void **state)
{
    (void)state;
    struct verdict verdict = {0};
    assert_false(after(&verdict, QUICK_OTHERS, verdict_own_delay_us(5000000, 250 << 20), 60));
    assert_true(after(&verdict, QUICK_OTHERS, verdict_own_delay_us(5000000, 5 << 20), 4));
}

static void one_host_does_not_get_every_place(void **state)
{
    (void)state;
    enum {
        LIMIT = 128
    };
    struct chunk_store store = {.locks = chunk_locks_new(), .index = chunk_index_new(NULL)};
    struct transfers *transfers =
        transfers_new(&store, &(struct chunkd_settings){.max_transfers = LIMIT});
    struct transfer_place places[LIMIT + 1];
    struct error error;
    size_t taken = 0;
    while (transfers_admit(transfers, "flood", 1, TRANSFER_READ, &places[taken], &error) == 0)
        taken++;
    assert_int_equal(taken, LIMIT * 3 / 4);
    for (; taken < LIMIT; taken++) {
        g_autofree char *host = g_strdup_printf("host%zu", taken / 2);
        assert_int_equal(transfers_admit(transfers, host, 1, TRANSFER_READ, &places[taken], &error),
                         0);
    }
    assert_int_equal(transfers_admit(transfers, "late", 1, TRANSFER_READ, &places[taken], &error),
                     -E_BUSY);
    assert_int_equal(
        transfers_admit(transfers, "flood", 1, TRANSFER_RELAY, &places[taken++], &error), 0);
    while (taken > 0)
        transfers_release(transfers, &places[--taken]);
    assert_int_equal(transfers_count(transfers), 0);
    transfers_free(transfers);
    chunk_index_free(store.index);
    chunk_locks_free(store.locks);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_a_delay_that_lasts_changes_the_verdict),
        cmocka_unit_test(a_disk_is_judged_against_the_others),
        cmocka_unit_test(a_disk_that_gets_much_done_is_only_busy),
        cmocka_unit_test(one_host_does_not_get_every_place),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
