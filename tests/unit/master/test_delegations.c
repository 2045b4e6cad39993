/* Locks that a session grants by itself. */
#include "common/wire/inode_numbers.h"
#include "tests/unit/master/rig.h"

static struct file_lock byte = {.owner = 5, .type = LOCK_TYPE_EXCLUSIVE, .start = 7, .last = 7};
static const struct file_lock FLOCK = {.flock = true, .type = LOCK_TYPE_SHARED};

static bool delegate(struct rig *rig, uint64_t session, uint64_t file)
{
    return rig_do(rig, session, OP(lock, file, .delegate = true)).other;
}

static void a_rival_waits_for_their_return_also_in_a_new_term(void **state)
{
    struct rig *rig = *state;
    for (int refused = 0; refused < 2; refused++) {
        uint64_t file = rig_create(rig, ROOT_INO, refused ? "f" : "g", S_IFREG);
        assert_true(delegate(rig, 1, file));
        assert_false(delegate(rig, 2, file));
        rig_restart(rig);
        rig_poll(rig, 1, false);
        rig_poll(rig, 2, false);
        struct pending *rival = pending_op(rig, 2, OP(lock, file, refused ? byte : FLOCK));
        struct event recall = rig_event(rig, 1);
        assert_int_equal(recall.ino, ino_of_locks(file));
        assert_false(rival->done);
        assert_int_equal(rig_do_behind(rig, 1, OP(return_locks, file, &byte, 1)).error, 0);
        rig_release(rig, 1, recall);
        assert_int_equal(pending_op_end(rival).error, refused ? -EAGAIN : 0);
    }
    rig_assert_replays(rig);
}

static void none_is_made_beside_a_lock_or_a_waiter(void **state)
{
    struct rig *rig = *state;
    uint64_t file = rig_create(rig, ROOT_INO, "f", S_IFREG);
    assert_int_equal(rig_do(rig, 1, OP(lock, file, byte)).error, 0);
    assert_false(delegate(rig, 1, file));
    assert_int_equal(rig_do(rig, 2, OP(lock, file, byte, true, .waiter = 1)).error, -EAGAIN);
    const struct file_lock none = {.owner = byte.owner, .last = INT64_MAX};
    assert_int_equal(rig_do(rig, 1, OP(lock, file, none, .delegate = true)).other, 0);
}

static void a_return_stores_only_sound_locks_of_a_delegated_file(void **state)
{
    struct rig *rig = *state;
    uint64_t file = rig_create(rig, ROOT_INO, "f", S_IFREG);
    assert_true(delegate(rig, 1, file));
    assert_int_equal(rig_do(rig, 2, OP(return_locks, file, &byte, 1)).error, 0);
    struct file_lock two[] = {byte, byte};
    two[1].owner++;
    assert_int_equal(rig_do(rig, 1, OP(return_locks, file, two, 2)).error, -EAGAIN);
    two[1].last = 0;
    assert_int_equal(rig_do(rig, 1, OP(return_locks, file, two, 2)).error, -EINVAL);
    assert_int_equal(rig_do(rig, 1, OP(return_locks, .ino = file)).error, 0);
    assert_int_equal(rig_do(rig, 1, OP(return_locks, file, &byte, 1)).error, 0);
    assert_int_equal(rig_do(rig, 2, OP(lock, file, byte)).error, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_rival_waits_for_their_return_also_in_a_new_term),
        RIG_TEST(none_is_made_beside_a_lock_or_a_waiter),
        RIG_TEST(a_return_stores_only_sound_locks_of_a_delegated_file),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
