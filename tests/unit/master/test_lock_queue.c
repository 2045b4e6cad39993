/* The order in which waiters get a lock. */
#include "common/env/clock.h"
#include "tests/unit/master/rig.h"

enum {
    SH = LOCK_TYPE_SHARED,
    EX = LOCK_TYPE_EXCLUSIVE,
    SESSIONS = 7,
    ENDLESS_TURNS_MS = 24 * 3600 * 1000,
    SHORT_TURNS_MS = 7500, /* as the session's timeout, which nothing here enforces */
};

/* Session 1 holds the file, and the session `brief` has short turns. */
static uint64_t set_scene(struct rig *rig, uint32_t type, uint64_t brief)
{
    for (uint64_t session = 3; session <= SESSIONS; session++) {
        rig->master->api.session_timeout_ms = session == brief ? SHORT_TURNS_MS : ENDLESS_TURNS_MS;
        rig_open(rig, session, false);
    }
    uint64_t file = rig_create(rig, ROOT_INO, "f", S_IFREG);
    assert_int_equal(rig_do(rig, 1, OP(lock, file, {.flock = true, .type = type})).error, 0);
    return file;
}

static int wait_for(struct rig *rig, uint64_t session, uint64_t file, uint32_t type)
{
    return rig_do(rig, session, OP(lock, file, {.flock = true, .type = type}, true, .waiter = 9))
        .error;
}

static void unlock(struct rig *rig, uint64_t session, uint64_t file)
{
    assert_int_equal(rig_do(rig, session, OP(lock, file, {.flock = true})).error, 0);
}

/* Their ids, as the digits of a number. */
static uint64_t woken(struct rig *rig)
{
    uint64_t digits = 0;
    for (uint64_t session = 1; session <= SESSIONS; session++)
        for (size_t events = rig_poll(rig, session, false).events_count; events > 0; events--)
            digits = 10 * digits + session;
    return digits;
}

static uint64_t await_woken(struct rig *rig)
{
    uint64_t until_ms = clock_ms() + 60000;
    uint64_t digits = 0;
    for (; digits == 0 && clock_ms() < until_ms; g_usleep(10000)) {
        committer_tend_locks(rig->master->api.committer);
        digits = woken(rig);
    }
    return digits;
}

static void one_waiter_is_woken_or_all_the_readers_at_the_head(void **state)
{
    struct rig *rig = *state;
    uint64_t file = set_scene(rig, EX, 0);
    assert_int_equal(wait_for(rig, 7, file, EX), -EAGAIN);
    assert_int_equal(wait_for(rig, 3, file, SH), -EAGAIN);
    assert_int_equal(wait_for(rig, 4, file, SH), -EAGAIN);
    assert_int_equal(wait_for(rig, 5, file, EX), -EAGAIN);
    assert_int_equal(wait_for(rig, 6, file, SH), -EAGAIN);
    assert_int_equal(wait_for(rig, 7, file, EX), -EAGAIN); /* it keeps its place */
    unlock(rig, 1, file);
    assert_int_equal(woken(rig), 7);
    assert_int_equal(wait_for(rig, 5, file, EX), -EAGAIN);
    assert_int_equal(wait_for(rig, 7, file, EX), 0);
    unlock(rig, 7, file);
    assert_int_equal(wait_for(rig, 7, file, EX), -EAGAIN);
    assert_int_equal(woken(rig), 34);
    assert_int_equal(wait_for(rig, 4, file, SH), 0);
    unlock(rig, 4, file);
    assert_int_equal(wait_for(rig, 3, file, SH), 0);
    assert_int_equal(woken(rig), 0);
    unlock(rig, 3, file);
    for (uint64_t next = 5; next <= 7; next++) {
        assert_int_equal(woken(rig), next);
        assert_int_equal(wait_for(rig, next, file, next == 6 ? SH : EX), 0);
        unlock(rig, next, file);
    }
    assert_int_equal(woken(rig), 0);
}

static void a_waiter_that_misses_its_turn_is_passed_over(void **state)
{
    struct rig *rig = *state;
    uint64_t file = set_scene(rig, EX, 3);
    for (uint64_t session = 3; session <= 5; session++)
        assert_int_equal(wait_for(rig, session, file, EX), -EAGAIN);
    unlock(rig, 1, file);
    rig_poll(rig, 3, false);
    assert_int_equal(await_woken(rig), 4);
    assert_int_equal(wait_for(rig, 4, file, EX), 0);
    unlock(rig, 4, file);
    assert_int_equal(woken(rig), 5);
}

static void a_waiter_that_leaves_or_whose_session_ends_delays_nobody(void **state)
{
    struct rig *rig = *state;
    uint64_t file = set_scene(rig, EX, 0);
    for (uint64_t session = 3; session <= 5; session++)
        assert_int_equal(wait_for(rig, session, file, EX), -EAGAIN);
    unlock(rig, 1, file);
    assert_int_equal(woken(rig), 3);
    assert_int_equal(rig_do(rig, 3, OP(lock, file, .waiter = 9, .leave = true)).error, 0);
    assert_int_equal(woken(rig), 4);
    rig_close(rig, 4);
    assert_int_equal(rig_event(rig, 5).waiter, 9);
}

static void a_reader_yields_to_a_waiting_writer_but_not_for_ever(void **state)
{
    struct rig *rig = *state;
    uint64_t file = set_scene(rig, SH, 5);
    assert_int_equal(wait_for(rig, 3, file, EX), -EAGAIN);
    assert_int_equal(wait_for(rig, 4, file, SH), -EAGAIN);
    assert_int_equal(wait_for(rig, 5, file, SH), -EAGAIN);
    assert_int_equal(await_woken(rig), 5);
    assert_int_equal(wait_for(rig, 1, file, SH), 0);
}

static void a_released_mount_and_a_call_that_does_not_wait_need_no_turn(void **state)
{
    struct rig *rig = *state;
    uint64_t file = set_scene(rig, EX, 0);
    const struct op unnumbered = OP(lock, file, {.flock = true, .type = EX}, .wait = true);
    assert_int_equal(rig_do(rig, 3, unnumbered).other, 0);
    assert_int_equal(wait_for(rig, 4, file, EX), -EAGAIN);
    assert_int_equal(wait_for(rig, 5, file, EX), -EAGAIN);
    unlock(rig, 1, file);
    assert_true(rig_event(rig, 4).unlocked);
    assert_int_equal(rig_poll(rig, 5, false).events_count, 0);
    assert_int_equal(rig_do(rig, 3, unnumbered).error, 0);
    unlock(rig, 3, file);
    assert_int_equal(rig_do(rig, 6, OP(lock, file, {.flock = true, .type = EX})).error, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(one_waiter_is_woken_or_all_the_readers_at_the_head),
        RIG_TEST(a_waiter_that_misses_its_turn_is_passed_over),
        RIG_TEST(a_waiter_that_leaves_or_whose_session_ends_delays_nobody),
        RIG_TEST(a_reader_yields_to_a_waiting_writer_but_not_for_ever),
        RIG_TEST(a_released_mount_and_a_call_that_does_not_wait_need_no_turn),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
