/* The two commits with which a backup begins, either of which a busy master can refuse. */
#include "master/api/cluster/backups.h"
#include "master/chunks/cluster/cluster_state.h"
#include "master/commit/committer.h"
#include "master/store/holds.h"
#include "master/tasks/hold_expiry.h"
#include "tests/unit/master/rig.h"

static bool refuses_to_narrow;
static bool dies_after_adding;
static const struct task_context *expires_before_narrowing;

__typeof__(committer_apply) __real_committer_apply, __wrap_committer_apply;

int __wrap_committer_apply(struct committer *committer, const struct op *op, struct arena *arena,
                           struct result *result, struct error *error)
{
    if (op->narrow_hold && expires_before_narrowing)
        hold_expiry_step(expires_before_narrowing);
    return (op->narrow_hold && refuses_to_narrow) || (dies_after_adding && !op->add_hold)
               ? error_set(error, -E_BUSY, "the master's store is slow to commit")
               : __real_committer_apply(committer, op, arena, result, error);
}

/* Returns the position of the backup, or 0 if it is to be tried again. */
static uint64_t begin(struct rig *rig)
{
    const struct api *api = &rig->master->api;
    struct txn *txn;
    uint64_t hold;
    api->cluster->census->settings.backup_time_ms = 3600000;
    int code = backups_begin(api, &txn, &hold, &(struct error){0});
    if (code == -E_BUSY)
        return 0;
    assert_int_equal(code, 0);
    uint64_t position = store_header(txn)->position;
    store_end(txn, NULL);
    return position;
}

static struct hold only_hold(struct rig *rig)
{
    struct txn *txn;
    struct hold_list list;
    assert_int_equal(store_begin_read(rig->master->api.store, &txn, NULL), 0);
    holds_list(txn, &rig->arena, &list);
    store_end(txn, NULL);
    assert_int_equal(list.holds_count, 1);
    return list.holds[0];
}

static void a_backup_whose_hold_cannot_be_narrowed_yet_is_tried_again(void **state)
{
    refuses_to_narrow = true;
    assert_int_equal(begin(*state), 0);
    refuses_to_narrow = false;
    uint64_t position = begin(*state);
    assert_int_not_equal(position, 0);
    assert_int_equal(only_hold(*state).row.position, position);
}

static void the_next_master_ends_the_hold_of_one_that_died_between_the_commits(void **state)
{
    struct rig *rig = *state;
    uint64_t whole = begin(rig);
    dies_after_adding = true;
    assert_int_equal(begin(rig), 0);
    dies_after_adding = false;
    rig_restart(rig);
    for (int i = 0; i < 2; i++)
        hold_expiry_step(&rig->master->task_context);
    assert_int_equal(only_hold(rig).row.position, whole);
}

static void the_hold_of_a_backup_that_is_beginning_stays(void **state)
{
    struct rig *rig = *state;
    expires_before_narrowing = &rig->master->task_context;
    uint64_t position = begin(rig);
    expires_before_narrowing = NULL;
    const struct op late = OP(end_hold, only_hold(rig).id, .unclaimed = true);
    assert_int_equal(committer_apply(rig->master->api.committer, &late, &rig->arena, NULL, NULL),
                     0);
    assert_int_equal(only_hold(rig).row.position, position);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_backup_whose_hold_cannot_be_narrowed_yet_is_tried_again),
        RIG_TEST(the_next_master_ends_the_hold_of_one_that_died_between_the_commits),
        RIG_TEST(the_hold_of_a_backup_that_is_beginning_stays),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
