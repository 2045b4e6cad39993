/* A token with the role read changes nothing, and holds no writer up for long. No reaper
 * runs here, so the tests end a session themselves once it is refused its renewal. */
#include "tests/unit/master/tenant.h"

enum {
    SHORT_TIMEOUT_MS = 20,
    TOKEN = 9
};

static struct tenant open_reader(struct rig *rig, uint64_t session)
{
    return tenant_open(rig, session,
                       (struct principal){.token = TOKEN, .role = ROLE_READ, .subtree = ROOT_INO});
}

static void a_reader_gets_no_change_and_nothing_exclusive(void **state)
{
    struct rig *rig = *state;
    uint64_t file = rig_create(rig, ROOT_INO, "f", S_IFREG | 0666);
    struct tenant reader = open_reader(rig, 3);
    const struct op refused[] = {
        OP(create, ROOT_INO, "g", .mode = S_IFREG),
        OP(unlink, ROOT_INO, "f"),
        OP(setattr, file),
        OP(reserve_inodes, 1),
        OP(allocate, .capacity = 1),
        OP(reserve_file, file, 1000),
        OP(lock, file, {.type = LOCK_TYPE_EXCLUSIVE}),
        OP(take_snapshot, ROOT_INO, "s"),
    };
    for (size_t i = 0; i < G_N_ELEMENTS(refused); i++)
        assert_int_equal(tenant_do(&reader, refused[i]).error, -EROFS);
    assert_int_equal(tenant_do(&reader, OP(lock, file, {.type = LOCK_TYPE_SHARED})).error, 0);
    assert_false(tenant_view(&reader, api_acquire, file).inodes->lease & LEASE_EXCLUSIVE);
}

static void keep_a_lease_until_the_end(struct tenant *reader, uint64_t file)
{
    struct rig *rig = reader->rig;
    struct pending *change = pending_op(rig, 1, OP(setattr, file));
    struct poll_reply reply;
    while (tenant_poll(reader, &reply) == 0)
        rig_do(rig, 2, (struct op){.noop = &(struct nothing){0}}); /* wakes the change */
    assert_false(change->done);
    scene_do(rig, OP(end_session, reader->session));
    assert_int_equal(pending_op_end(change).error, 0);
}

static void one_that_keeps_a_lease_ends_and_its_token_is_banned_in_time(void **state)
{
    struct rig *rig = *state;
    rig->master->api.session_timeout_ms = 10 * SHORT_TIMEOUT_MS;
    uint64_t file = rig_create(rig, ROOT_INO, "f", S_IFREG);
    /* On a slow machine, a penalty may run out before the next. */
    uint64_t session = 10;
    struct tenant reader = open_reader(rig, session);
    while (tenant_view(&reader, api_getattr, file).inodes->lease != 0) {
        keep_a_lease_until_the_end(&reader, file);
        reader = open_reader(rig, ++session);
    }
    assert_true(session >= 13);
    struct tenant other =
        tenant_open(rig, 3, (struct principal){.role = ROLE_READ, .subtree = ROOT_INO});
    assert_int_not_equal(tenant_view(&other, api_getattr, file).inodes->lease, 0);
}

static void its_lock_gives_way_to_a_writer_that_goes_on_waiting(void **state)
{
    struct rig *rig = *state;
    uint64_t file = rig_create(rig, ROOT_INO, "f", S_IFREG);
    struct tenant latecomer = open_reader(rig, 3);
    rig->master->api.session_timeout_ms = SHORT_TIMEOUT_MS;
    struct tenant reader = open_reader(rig, 4);
    const struct op shared = OP(lock, file, {.type = LOCK_TYPE_SHARED});
    const struct op exclusive = OP(lock, file, {.type = LOCK_TYPE_EXCLUSIVE});
    assert_int_equal(tenant_do(&reader, shared).error, 0);
    struct poll_reply reply;
    while (tenant_poll(&reader, &reply) == 0)
        assert_int_equal(rig_do(rig, 1, exclusive).error, -EAGAIN);
    assert_int_equal(rig_do(rig, 1, exclusive).error, -EAGAIN);
    assert_int_equal(tenant_do(&latecomer, shared).error, -EAGAIN);
    scene_do(rig, OP(end_session, reader.session));
    assert_int_equal(rig_do(rig, 1, exclusive).error, 0);
    assert_int_equal(rig_do(rig, 1, OP(lock, file)).error, 0);
    assert_int_equal(tenant_do(&latecomer, shared).error, 0);
}

static void it_cannot_hold_a_new_master_up_by_polling_with_an_old_term(void **state)
{
    struct rig *rig = *state;
    rig->master->api.session_timeout_ms = SHORT_TIMEOUT_MS;
    struct tenant reader = open_reader(rig, 3);
    const struct poll_request stale = {reader.session, .term = rig->master->api.term};
    rig_restart(rig);
    int code;
    do {
        g_usleep(1000);
        code = tenant_call(&reader, api_session_poll, &stale, &(struct poll_reply){0});
    } while (code == 0);
    assert_int_equal(code, -E_BUSY);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_reader_gets_no_change_and_nothing_exclusive),
        RIG_TEST(one_that_keeps_a_lease_ends_and_its_token_is_banned_in_time),
        RIG_TEST(its_lock_gives_way_to_a_writer_that_goes_on_waiting),
        RIG_TEST(it_cannot_hold_a_new_master_up_by_polling_with_an_old_term),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
