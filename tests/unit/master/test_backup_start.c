/* The two commits with which a backup begins, either of which a busy master can refuse. */
#include "master/api/cluster/backups.h"
#include "master/chunks/cluster/cluster_state.h"
#include "master/commit/committer.h"
#include "master/store/holds.h"
#include "tests/unit/master/rig.h"

static bool refuses_to_narrow;

__typeof__(committer_apply) __real_committer_apply, __wrap_committer_apply;

int __wrap_committer_apply(struct committer *committer, const struct op *op, struct arena *arena,
                           struct result *result, struct error *error)
{
    return op->narrow_hold && refuses_to_narrow
               ? error_set(error, -E_BUSY, "the master's store is slow to commit")
               : __real_committer_apply(committer, op, arena, result, error);
}

static void a_backup_whose_hold_cannot_be_narrowed_yet_is_tried_again(void **state)
{
    struct rig *rig = *state;
    const struct api *api = &rig->master->api;
    struct txn *txn;
    struct error error;
    uint64_t hold;
    api->cluster->census->settings.backup_time_ms = 60000;
    refuses_to_narrow = true;
    assert_int_equal(backups_begin(api, &txn, &hold, &error), -E_BUSY);

    refuses_to_narrow = false;
    assert_int_equal(backups_begin(api, &txn, &hold, &error), 0);
    uint64_t position = store_header(txn)->position;
    store_end(txn, NULL);

    struct hold_list list;
    assert_int_equal(store_begin_read(api->store, &txn, NULL), 0);
    holds_list(txn, &rig->arena, &list);
    store_end(txn, NULL);
    assert_int_equal(list.holds_count, 1);
    assert_int_equal(list.holds[0].row.position, position);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_backup_whose_hold_cannot_be_narrowed_yet_is_tried_again),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
