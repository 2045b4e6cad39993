/* Request ids, sealing, orphans, locks and what outlives a restart. */
#include "common/env/clock.h"
#include "master/leases/orphans.h"
#include "master/store/chunks.h"
#include "tests/unit/master/rig.h"

#define COMMIT(ino, ...)                                                                           \
    OP(commit, ino, (struct extent[]){__VA_ARGS__},                                                \
       sizeof((struct extent[]){__VA_ARGS__}) / sizeof(struct extent))

static struct result send_as(struct rig *rig, uint64_t session, uint64_t seq, uint64_t floor,
                             struct op op)
{
    op.seq = seq;
    const struct change_request request = {session, floor, .ops = &op, .ops_count = 1};
    struct change_reply reply;
    assert_int_equal(rig_call(rig, api_change, &request, &rig->arena, &reply), 0);
    return reply.results[0];
}

static void restart_and_return(struct rig *rig)
{
    rig_restart(rig);
    rig_poll(rig, 1, false);
    rig_poll(rig, 2, false);
}

static void a_commit_that_a_seal_overtook_is_refused_whole(void **state)
{
    struct rig *rig = *state;
    uint64_t file = rig_create(rig, ROOT_INO, "f", S_IFREG);
    uint64_t open = rig_allocate(rig, 1);
    uint64_t sealed = rig_allocate(rig, 1);
    assert_int_equal(rig_do(rig, 1, COMMIT(file, {0, 10, sealed, 90})).error, 0);
    assert_int_equal(
        committer_apply(rig->master->api.committer, &OP(seal, &sealed, 1), &rig->arena, NULL, NULL),
        0);

    assert_int_equal(rig_do(rig, 1, COMMIT(file, {10, 5, open, 0}, {15, 1, sealed, 100})).error,
                     -E_SEALED);
    assert_int_equal(rig_attr(rig, file).size, 10);
    assert_int_equal(rig_do(rig, 1, COMMIT(file, {10, 90, sealed, 0})).error, 0);
}

static void a_session_commits_only_what_it_could_have_written(void **state)
{
    struct rig *rig = *state;
    uint64_t file = rig_create(rig, ROOT_INO, "f", S_IFREG);
    uint64_t chunk = rig_allocate(rig, 1);
    assert_int_equal(rig_do(rig, 2, COMMIT(file, {0, 1, chunk, 0})).error, -EPERM);
    assert_int_equal(rig_do(rig, 2, OP(seal, &chunk, 1)).error, -EPERM);
    assert_int_equal(rig_do(rig, 1, COMMIT(file, {0, 2, chunk, RIG_CAPACITY - 1})).error, -EINVAL);
    assert_int_equal(rig_do(rig, 1, COMMIT(file, {0, 1, chunk + 1, 0})).error, -E_SEALED);
    assert_int_equal(rig_do(rig, 1, COMMIT(file, {FILE_SIZE_MAX, 1, chunk, 0})).error, -EFBIG);

    rig_close(rig, 1);
    assert_int_equal(rig_do(rig, 1, COMMIT(file, {0, 1, chunk, 0})).error, -E_SESSION_ENDED);
    struct txn *txn;
    struct chunk_row row;
    assert_int_equal(store_begin_read(rig->master->api.store, &txn, NULL), 0);
    assert_true(chunks_get(txn, chunk, &rig->arena, &row) && row.sealed);
    store_end(txn, NULL);
}

static void a_reserved_number_is_used_once_and_by_its_session(void **state)
{
    struct rig *rig = *state;
    uint64_t first = rig_do(rig, 1, OP(reserve_inodes, 3)).number;
    assert_int_equal(rig_do(rig, 2, OP(create, ROOT_INO, "a", first, S_IFREG)).error, -EINVAL);
    assert_int_equal(rig_do(rig, 1, OP(create, ROOT_INO, "a", first + 1, S_IFREG)).error, 0);
    restart_and_return(rig);
    assert_int_equal(rig_do(rig, 1, OP(create, ROOT_INO, "b", first + 1, S_IFREG)).error, -EINVAL);
    assert_int_equal(rig_do(rig, 1, OP(create, ROOT_INO, "b", first + 3, S_IFREG)).error, -EINVAL);
    assert_int_equal(rig_do(rig, 1, OP(create, ROOT_INO, "b", first, S_IFREG)).error, 0);
    assert_int_equal(rig_do(rig, 1, OP(create, ROOT_INO, "c", first + 2, S_IFREG)).error, 0);
    assert_int_equal(rig_create(rig, ROOT_INO, "d", S_IFREG), first + 3);
}

static void a_repeat_gets_the_first_result_even_after_the_session(void **state)
{
    struct rig *rig = *state;
    const struct op create = OP(create, ROOT_INO, "f", .mode = S_IFREG);
    const struct op unlink = OP(unlink, ROOT_INO, "f");
    assert_int_equal(send_as(rig, 1, 1, 0, unlink).error, -ENOENT);
    uint64_t ino = send_as(rig, 1, 2, 0, create).number;
    restart_and_return(rig);
    assert_int_equal(send_as(rig, 1, 1, 0, unlink).error, -ENOENT);
    rig_close(rig, 1);

    struct result repeat = send_as(rig, 1, 2, 0, create);
    assert_true(repeat.error == 0 && repeat.number == ino && repeat.inodes[1].lease == 0);
    assert_int_equal(send_as(rig, 1, 3, 0, unlink).error, -E_SESSION_ENDED);
    assert_int_equal(committer_apply(rig->master->api.committer, &OP(forget_session, 1),
                                     &rig->arena, NULL, NULL),
                     0);
    assert_int_equal(send_as(rig, 1, 2, 0, create).error, -E_SESSION_UNKNOWN);
    assert_int_equal(rig_attr(rig, ino).nlink, 1);
}

static void a_request_that_arrives_after_its_floor_does_nothing(void **state)
{
    struct rig *rig = *state;
    const struct op create = OP(create, ROOT_INO, "f", .mode = S_IFREG);
    struct change_reply reply;
    assert_int_equal(
        rig_call(rig, api_change, &(struct change_request){1, .floor = 8}, &rig->arena, &reply), 0);
    restart_and_return(rig);
    assert_int_equal(send_as(rig, 1, 7, 0, create).error, -ECANCELED);
    assert_int_equal(send_as(rig, 1, 8, 0, create).error, 0);
    assert_int_equal(send_as(rig, 1, 9, 9, OP(unlink, ROOT_INO, "f")).error, 0);
    assert_int_equal(send_as(rig, 1, 8, 0, create).error, -ECANCELED);
    assert_int_equal(rig_attr(rig, ROOT_INO).size, 0);
}

/* As after a recovery, which has lost requests 2 to 8 and has ended the session. */
static void a_late_request_does_not_hide_what_the_store_has_lost(void **state)
{
    struct rig *rig = *state;
    const struct op create = OP(create, ROOT_INO, "f", .mode = S_IFREG);
    assert_int_equal(send_as(rig, 1, 1, 1, create).error, 0);
    rig_close(rig, 1);
    assert_int_equal(send_as(rig, 1, 9, 9, create).error, -E_SESSION_ENDED);

    const struct session_request next = {3, PROTOCOL_VERSION, "host", "/mnt", .previous = 1};
    struct session_reply reply = {0};
    assert_int_equal(rig_call(rig, api_session_open, &next, &rig->arena, &reply), 0);
    assert_int_equal(reply.kept_below, 2);
}

static void two_copies_of_a_waiting_request_apply_once(void **state)
{
    struct rig *rig = *state;
    rig_view(rig, api_getattr, (struct view_request){2, ROOT_INO});
    struct pending *first = pending_op(rig, 1, OP(create, ROOT_INO, "f", .mode = S_IFREG));
    rig->seq--;
    struct pending *second = pending_op(rig, 1, OP(create, ROOT_INO, "f", .mode = S_IFREG));
    rig_release(rig, 2, rig_event(rig, 2));
    struct result result = pending_op_end(first);
    assert_int_equal(result.error, 0);
    assert_int_equal(pending_op_end(second).number, result.number);
}

static void only_a_batch_that_is_behind_stops_at_a_failure(void **state)
{
    struct rig *rig = *state;
    struct op ops[] = {OP(unlink, ROOT_INO, "none"), OP(create, ROOT_INO, "f", .mode = S_IFREG)};
    for (uint64_t session = 1; session <= 2; session++) {
        ops[1].seq = 1;
        const struct change_request request = {session, .behind = session == 1, .ops = ops,
                                               .ops_count = 2};
        struct change_reply reply;
        assert_int_equal(rig_call(rig, api_change, &request, &rig->arena, &reply), 0);
        assert_int_equal(reply.results[0].error, -ENOENT);
        assert_int_equal(reply.results[1].error, request.behind ? -ECANCELED : 0);
    }
}

static void answer(struct rig *rig, uint64_t session, uint64_t received, uint64_t held)
{
    const struct poll_request request = {session,        rig->master->api.term,
                                         .events = true, .received = received,
                                         .held = &held,  .held_count = held != 0};
    struct poll_reply reply;
    assert_int_equal(rig_call(rig, api_session_poll, &request, &rig->arena, &reply), 0);
}

/* One round of the reaper, short of reaping. */
static size_t count_unused(struct rig *rig, struct orphans *orphans)
{
    struct txn *txn;
    struct op_reap reap;
    assert_int_equal(store_begin_read(rig->master->api.store, &txn, NULL), 0);
    orphans_announce(orphans, txn);
    store_end(txn, NULL);
    orphans_list_unused(orphans, &rig->arena, &reap);
    return reap.inodes_count;
}

static void an_orphan_stays_until_every_session_has_said_that_it_is_closed(void **state)
{
    struct rig *rig = *state;
    uint64_t file = rig_create(rig, ROOT_INO, "f", S_IFREG);
    rig_do(rig, 1, OP(unlink, ROOT_INO, "f"));
    for (int term = 0; term < 2; term++) {
        restart_and_return(rig);
        struct orphans *orphans = orphans_new(rig->master->api.sessions);
        assert_int_equal(count_unused(rig, orphans), 0);
        struct event event = rig_event(rig, 1);
        assert_true(event.orphan && event.ino == file);
        answer(rig, 1, event.stamp, 0);
        answer(rig, 2, event.stamp - 1, 0);
        assert_int_equal(count_unused(rig, orphans), 0);

        answer(rig, 2, event.stamp, file);
        answer(rig, 2, event.stamp - 1, 0); /* a poll that was overtaken */
        assert_int_equal(count_unused(rig, orphans), 0);
        assert_int_equal(rig_do(rig, 2, OP(setattr, file, SET_SIZE, .size = 5)).error, 0);

        answer(rig, 2, event.stamp, 0);
        assert_int_equal(count_unused(rig, orphans), 1);
        orphans_free(orphans);
    }
}

static void a_huge_orphan_is_reaped_in_steps(void **state)
{
    enum {
        EXTENTS = 3000
    };
    struct rig *rig = *state;
    uint64_t file = rig_create(rig, ROOT_INO, "f", S_IFREG);
    uint64_t chunk = rig_allocate(rig, 1);
    struct extent *extents = ARENA_NEW(&rig->arena, struct extent, EXTENTS);
    for (uint64_t i = 0; i < EXTENTS; i++)
        extents[i] = (struct extent){2 * i, 1, chunk, i};
    assert_int_equal(rig_do(rig, 1, OP(commit, file, extents, EXTENTS)).error, 0);
    struct view page = rig_view(rig, api_extents, (struct view_request){.ino = file, .from = 1});
    assert_true(page.inodes->extents_count == 1024 && page.inodes->mapped_to == 2050);
    assert_int_equal(
        rig_view(rig, api_getattr, (struct view_request){.ino = file}).inodes->mapped_to, 0);

    rig_do(rig, 1, OP(unlink, ROOT_INO, "f"));
    struct result result;
    committer_apply(rig->master->api.committer, &OP(reap, &file, 1), &rig->arena, &result, NULL);
    assert_int_equal(result.number, 0);
    assert_in_range(rig_attr(rig, file).allocated, 1, EXTENTS - 1);
    rig_restart(rig);
    while (result.number == 0)
        assert_int_equal(committer_apply(rig->master->api.committer, &OP(reap, &file, 1),
                                         &rig->arena, &result, NULL),
                         0);
    assert_int_equal(rig_attr(rig, file).ino, 0);
}

static int lock_byte(struct rig *rig, uint64_t session, uint64_t ino, uint64_t byte, uint32_t type)
{
    const struct file_lock lock = {.owner = 1, .type = type, .start = byte, .last = byte};
    return rig_do(rig, session, OP(lock, ino, lock, .wait = true)).error;
}

static void waiting_in_a_circle_is_refused_and_a_release_wakes_the_waiter(void **state)
{
    struct rig *rig = *state;
    rig_open(rig, 3, false);
    uint64_t file = rig_create(rig, ROOT_INO, "f", S_IFREG);
    for (uint64_t session = 1; session <= 3; session++)
        assert_int_equal(lock_byte(rig, session, file, session, LOCK_TYPE_EXCLUSIVE), 0);
    uint64_t start_ms = clock_ms();
    assert_int_equal(lock_byte(rig, 1, file, 2, LOCK_TYPE_SHARED), -EAGAIN);
    assert_int_equal(lock_byte(rig, 2, file, 3, LOCK_TYPE_SHARED), -EAGAIN);
    int code = lock_byte(rig, 3, file, 1, LOCK_TYPE_SHARED);
    assert_true(code == -EDEADLK || clock_ms() >= start_ms + 5000);

    assert_int_equal(rig_poll(rig, 2, false).events_count, 0);
    rig_close(rig, 3);
    assert_true(rig_event(rig, 2).unlocked);
    assert_int_equal(lock_byte(rig, 2, file, 3, LOCK_TYPE_SHARED), 0);
}

static void locks_and_reservations_outlive_a_restart_and_show_by_path(void **state)
{
    struct rig *rig = *state;
    uint64_t directory = rig_create(rig, ROOT_INO, "d", S_IFDIR);
    uint64_t file = rig_create(rig, ROOT_INO, "first", S_IFREG);
    rig_do(rig, 1, OP(link, file, directory, "second"));
    rig_do(rig, 1, OP(unlink, ROOT_INO, "first"));
    assert_int_equal(lock_byte(rig, 1, file, 0, LOCK_TYPE_EXCLUSIVE), 0);
    assert_int_equal(rig_do(rig, 1, OP(reserve_file, file, 3600000)).error, 0);
    restart_and_return(rig);
    assert_int_equal(lock_byte(rig, 2, file, 0, LOCK_TYPE_SHARED), -EAGAIN);
    assert_int_equal(rig_do(rig, 2, OP(reserve_file, file, 0)).error, -EBUSY);

    struct session_list list = {0};
    assert_int_equal(rig_call(rig, api_session_list, NULL, &rig->arena, &list), 0);
    assert_string_equal(list.sessions[0].locks[0].path, "/d/second");
    rig_do(rig, 1, OP(unlink, directory, "second"));
    list = (struct session_list){0};
    assert_int_equal(rig_call(rig, api_session_list, NULL, &rig->arena, &list), 0);
    assert_string_equal(list.sessions[0].leases[0].path, "/d/second (deleted)");

    rig_close(rig, 1);
    assert_int_equal(rig_do(rig, 2, OP(reserve_file, file, 1000)).error, 0);
    assert_int_equal(rig_attr(rig, file).reserved_by, 2);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_commit_that_a_seal_overtook_is_refused_whole),
        RIG_TEST(a_session_commits_only_what_it_could_have_written),
        RIG_TEST(a_reserved_number_is_used_once_and_by_its_session),
        RIG_TEST(a_repeat_gets_the_first_result_even_after_the_session),
        RIG_TEST(a_request_that_arrives_after_its_floor_does_nothing),
        RIG_TEST(a_late_request_does_not_hide_what_the_store_has_lost),
        RIG_TEST(two_copies_of_a_waiting_request_apply_once),
        RIG_TEST(only_a_batch_that_is_behind_stops_at_a_failure),
        RIG_TEST(an_orphan_stays_until_every_session_has_said_that_it_is_closed),
        RIG_TEST(a_huge_orphan_is_reaped_in_steps),
        RIG_TEST(waiting_in_a_circle_is_refused_and_a_release_wakes_the_waiter),
        RIG_TEST(locks_and_reservations_outlive_a_restart_and_show_by_path),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
