/* What a session that has lapsed gets back. */
#include "master/fsck/check.h"
#include "master/leases/orphans.h"
#include "tests/unit/master/rig.h"

static const struct file_lock SHARED_FLOCK = {.flock = true, .type = LOCK_TYPE_SHARED};
static const struct file_lock FLOCK = {.flock = true, .type = LOCK_TYPE_EXCLUSIVE};
static const struct file_lock SHARED_BYTE = {.type = LOCK_TYPE_SHARED, .start = 7, .last = 7};
static const struct file_lock BYTE = {.type = LOCK_TYPE_EXCLUSIVE, .start = 7, .last = 7};
static const struct file_lock OTHER_BYTE = {.type = LOCK_TYPE_EXCLUSIVE, .start = 8, .last = 8};

static void do_own(struct rig *rig, struct op op)
{
    assert_int_equal(committer_apply(rig->master->api.committer, &op, &rig->arena, NULL, NULL), 0);
}

static void lapse(struct rig *rig, uint64_t session)
{
    struct op op = OP(end_session, session, .lapsed = true);
    orphans_list_of_session(rig->master->api.sessions, &rig->arena, op.end_session);
    do_own(rig, op);
}

static uint64_t make_locked(struct rig *rig, const char *name, struct file_lock lock)
{
    uint64_t file = rig_create(rig, ROOT_INO, name, S_IFREG);
    assert_int_equal(rig_do(rig, 1, OP(lock, file, lock)).error, 0);
    return file;
}

static int reclaim(struct rig *rig, uint64_t session, uint64_t file)
{
    return rig_do(rig, session, OP(reclaim_locks, file, (uint64_t[]){1}, 1)).error;
}

/* Returns how many inodes are remembered for lapsed sessions. */
static uint64_t check_store(struct rig *rig)
{
    struct txn *txn;
    struct metadata_report report = {0};
    assert_int_equal(store_begin_read(rig->master->api.store, &txn, NULL), 0);
    check_metadata(txn, &rig->arena, &report);
    uint64_t rows = store_count(txn, TABLE_LAPSES);
    store_end(txn, NULL);
    assert_int_equal(report.faults, 0);
    return rows;
}

static void locks_come_back_unless_another_has_used_their_absence(void **state)
{
    struct rig *rig = *state;
    const struct {
        struct file_lock held, meanwhile;
        int outcome;
    } cases[] = {
        {FLOCK, {0}, 0},
        {FLOCK, BYTE, 0},
        {BYTE, OTHER_BYTE, 0},
        {SHARED_FLOCK, SHARED_FLOCK, 0},
        {SHARED_FLOCK, FLOCK, -ENOLCK},
        {FLOCK, SHARED_FLOCK, -ENOLCK},
        {SHARED_BYTE, SHARED_BYTE, -ENOLCK},
    };
    uint64_t files[G_N_ELEMENTS(cases)];
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
        files[i] = make_locked(rig, arena_printf(&rig->arena, "%zu", i), cases[i].held);
    uint64_t changed = make_locked(rig, "changed", FLOCK);
    lapse(rig, 1);
    assert_int_equal(rig_do(rig, 2, OP(setattr, changed, SET_SIZE, .size = 1)).error, 0);
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        struct file_lock lock = cases[i].meanwhile;
        assert_int_equal(rig_do(rig, 2, OP(lock, files[i], lock)).error, 0);
        lock.type = LOCK_TYPE_NONE;
        assert_int_equal(rig_do(rig, 2, OP(lock, files[i], lock)).error, 0);
    }
    rig_restart(rig);
    rig_poll(rig, 2, false);
    rig_close(rig, 1);
    rig_open(rig, 3, false);
    check_store(rig);
    assert_int_equal(reclaim(rig, 3, changed), -ENOLCK);
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        struct file_lock rival = cases[i].held;
        rival.type = LOCK_TYPE_EXCLUSIVE;
        assert_int_equal(reclaim(rig, 3, files[i]), cases[i].outcome);
        assert_int_equal(rig_do(rig, 2, OP(lock, files[i], rival)).error,
                         cases[i].outcome ? 0 : -EAGAIN);
    }
    do_own(rig, OP(forget_session, 1));
    assert_int_equal(check_store(rig), 0);
    rig_assert_replays(rig);
}

static void they_come_back_through_a_second_lapse_but_not_after_an_eviction(void **state)
{
    struct rig *rig = *state;
    uint64_t file = make_locked(rig, "f", FLOCK);
    uint64_t other = make_locked(rig, "g", FLOCK);
    assert_int_equal(reclaim(rig, 2, file), -ENOLCK);
    lapse(rig, 1);
    assert_int_equal(reclaim(rig, 2, file), 0);
    lapse(rig, 2);
    rig_open(rig, 3, false);
    assert_int_equal(rig_do(rig, 3, OP(reclaim_locks, file, (uint64_t[]){1, 2}, 2)).number, 1);
    assert_int_equal(rig_do(rig, 3, OP(reclaim_locks, .ino = other)).error, -EINVAL);
    do_own(rig, OP(end_session, 1, .evicted = true));
    assert_int_equal(reclaim(rig, 3, other), -ENOLCK);
    assert_int_equal(check_store(rig), 0);
}

static size_t count_unused(struct rig *rig, struct orphans *orphans, uint64_t grace_ms)
{
    struct txn *txn;
    struct op_reap reap;
    orphans_set_grace(orphans, grace_ms);
    assert_int_equal(store_begin_read(rig->master->api.store, &txn, NULL), 0);
    orphans_announce(orphans, txn);
    store_end(txn, NULL);
    orphans_list_unused(orphans, &rig->arena, &reap);
    return reap.inodes_count;
}

static void an_orphan_that_it_may_have_open_is_kept_for_a_time(void **state)
{
    struct rig *rig = *state;
    rig_close(rig, 2);
    uint64_t file = rig_create(rig, ROOT_INO, "f", S_IFREG);
    rig_do(rig, 1, OP(unlink, ROOT_INO, "f"));
    struct orphans *orphans = orphans_new(rig->master->api.sessions);
    assert_int_equal(count_unused(rig, orphans, UINT32_MAX), 0);
    lapse(rig, 1);
    assert_int_equal(count_unused(rig, orphans, UINT32_MAX), 0);
    orphans_free(orphans);

    rig_restart(rig);
    orphans = orphans_new(rig->master->api.sessions);
    assert_int_equal(count_unused(rig, orphans, UINT32_MAX), 0);
    assert_int_equal(count_unused(rig, orphans, 0), 1);
    orphans_free(orphans);
    do_own(rig, OP(reap, &file, 1));
    assert_int_equal(check_store(rig), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(locks_come_back_unless_another_has_used_their_absence),
        RIG_TEST(they_come_back_through_a_second_lapse_but_not_after_an_eviction),
        RIG_TEST(an_orphan_that_it_may_have_open_is_kept_for_a_time),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
