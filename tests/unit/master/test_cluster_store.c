/* The cluster's operations, and what it makes of the store that it finds. */
#include "common/env/clock.h"
#include "master/api/cluster/heartbeats.h"
#include "master/store/chunks.h"
#include "master/store/extents.h"
#include "master/store/policy_rows.h"
#include "rig.h"

static uint64_t submit(struct rig *rig, struct op op, int code)
{
    struct result result;
    assert_int_equal(committer_apply(rig->master->api.committer, &op, &rig->arena, &result, NULL),
                     code);
    return result.number;
}

static void commit(struct rig *rig, uint64_t ino, struct extent extent)
{
    assert_int_equal(
        rig_do(rig, 1, OP(commit, .ino = ino, .extents = &extent, .extents_count = 1)).error, 0);
}

static void assert_extents(struct rig *rig, uint64_t ino, const struct extent *expected,
                           size_t count)
{
    struct txn *txn = NULL;
    struct extent_walk walk;
    assert_int_equal(store_begin_read(rig->master->api.store, &txn, NULL), 0);
    extents_of_file(&walk, txn, ino, 0);
    for (size_t i = 0; i < count; i++) {
        assert_true(extents_next(&walk));
        assert_memory_equal(&walk.extent, &expected[i], sizeof *expected);
    }
    assert_false(extents_next(&walk));
    assert_int_equal(store_end(txn, NULL), 0);
}

static void a_chunk_that_is_used_again_before_its_delete_stays(void **state)
{
    struct rig *rig = *state;
    uint64_t ino = rig_create(rig, ROOT_INO, "file", S_IFREG);
    uint64_t chunk = rig_allocate(rig, 1);
    struct op removal = OP(delete_chunks, &chunk, 1);
    assert_int_equal(submit(rig, removal, 0), 0); /* it is open */
    commit(rig, ino, (struct extent){0, 100, chunk, 100});
    rig_do(rig, 1, OP(setattr, .ino = ino, .set = SET_SIZE));
    submit(rig, OP(seal, &chunk, 1), 0);

    /* The planner has seen it empty by now, and a late commit overtakes the delete. */
    commit(rig, ino, (struct extent){0, 100, chunk, 0});
    assert_int_equal(submit(rig, removal, 0), 0);
    rig_do(rig, 1, OP(setattr, .ino = ino, .set = SET_SIZE));
    assert_int_equal(submit(rig, removal, 0), 1);
}

static void a_move_spares_what_was_overwritten_and_disturbs_no_mount(void **state)
{
    struct rig *rig = *state;
    uint64_t ino = rig_create(rig, ROOT_INO, "file", S_IFREG);
    uint64_t old = rig_allocate(rig, 1);
    struct extent_move move = {ino, {0, 300, old, 1000}, 0};
    commit(rig, ino, move.from);
    uint64_t fresh = submit(rig, OP(add_chunk, .length = 300), 0);
    commit(rig, ino, (struct extent){100, 50, old, 5000});
    struct view leased =
        rig_view(rig, api_getattr, (struct view_request){.session = 2, .ino = ino});
    assert_true(leased.inodes[0].lease & LEASE_READ);

    assert_int_equal(submit(rig, OP(move_extents, fresh, &move, 1), 0), 250);
    const struct extent moved[] = {
        {0, 100, fresh, 0}, {100, 50, old, 5000}, {150, 150, fresh, 150}};
    assert_extents(rig, ino, moved, 3);
    assert_int_equal(rig_attr(rig, ino).version, leased.inodes[0].attr.version);
    assert_int_equal(rig_poll(rig, 2, false).events_count, 0);
}

static struct chunk_row row_of(struct rig *rig, uint64_t chunk)
{
    struct txn *txn = NULL;
    struct chunk_row row;
    assert_int_equal(store_begin_read(rig->master->api.store, &txn, NULL), 0);
    assert_true(chunks_get(txn, chunk, &rig->arena, &row));
    assert_int_equal(store_end(txn, NULL), 0);
    return row;
}

static void moved_bytes_keep_their_age_and_equal_policies_their_number(void **state)
{
    struct rig *rig = *state;
    uint64_t ino = rig_create(rig, ROOT_INO, "file", S_IFREG);
    uint64_t other = rig_create(rig, ROOT_INO, "other", S_IFREG);
    struct policy_row warm = {.places = "ssd", .after_ms = 3600000, .later = "on=hdd"};
    struct policy_row cold = {.places = "hdd", .aged_ms = warm.after_ms};
    submit(rig, OP(set_policy, ino, .row = &warm, .cold_row = &cold), 0);
    submit(rig, OP(set_policy, other, .row = &warm, .cold_row = &cold), 0);
    uint32_t policy = rig_attr(rig, ino).policy;
    assert_int_not_equal(policy, POLICY_DEFAULT);
    assert_int_equal(rig_attr(rig, other).policy, policy);

    struct extent_move moves[2];
    for (uint64_t i = 0; i < 2; i++) {
        moves[i] = (struct extent_move){ino, {100 * i, 100, rig_allocate(rig, 1), 0}, 100 * i};
        commit(rig, ino, moves[i].from);
        g_usleep(2000); /* cluster time counts milliseconds */
    }
    uint64_t first_ms = clock_to_ms(row_of(rig, moves[0].from.chunk).created);
    uint64_t last_ms = clock_to_ms(row_of(rig, moves[1].from.chunk).written);
    uint64_t fresh = submit(rig, OP(add_chunk, .length = 200, .policy = policy), 0);
    assert_true(first_ms < last_ms && last_ms < clock_to_ms(row_of(rig, fresh).written));
    assert_int_equal(submit(rig, OP(move_extents, fresh, moves, 2), 0), 200);
    const struct chunk_row row = row_of(rig, fresh);
    assert_int_equal(clock_to_ms(row.created), first_ms);
    assert_int_equal(clock_to_ms(row.written), last_ms);

    struct txn *txn = NULL;
    assert_int_equal(store_begin_read(rig->master->api.store, &txn, NULL), 0);
    assert_int_equal(policy_rows_in_force(txn, policy, &row, last_ms + warm.after_ms - 1), policy);
    uint32_t aged = policy_rows_in_force(txn, policy, &row, last_ms + warm.after_ms);
    assert_string_equal(policy_rows_get(txn, aged, &rig->arena).row.places, "hdd");
    assert_int_equal(store_end(txn, NULL), 0);
    rig_assert_replays(rig);
}

static void a_move_into_a_chunk_that_is_gone_or_too_short_changes_nothing(void **state)
{
    struct rig *rig = *state;
    uint64_t ino = rig_create(rig, ROOT_INO, "file", S_IFREG);
    struct extent_move move = {ino, {0, 300, rig_allocate(rig, 1), 0}, 0};
    commit(rig, ino, move.from);
    uint64_t fresh = submit(rig, OP(add_chunk, .length = 299), 0);
    submit(rig, OP(move_extents, fresh, &move, 1), -EINVAL);
    submit(rig, OP(delete_chunks, &fresh, 1), 0);
    submit(rig, OP(move_extents, fresh, &move, 1), -E_SEALED);
    assert_extents(rig, ino, &move.from, 1);
}

static int call(struct rig *rig, struct heartbeat heartbeat)
{
    struct error error;
    struct heartbeat_reply reply = {0};
    const char *address = heartbeat.server.address;
    heartbeat.protocol = PROTOCOL_VERSION;
    heartbeat.cluster = rig->master->api.cluster_id;
    heartbeat.server = (struct server_info){1, address ? address : "a:1", "", "", "", false};
    return heartbeats_answer(&rig->master->api, &heartbeat, "a", &rig->arena, &reply, &error);
}

static void a_new_master_changes_nothing_until_its_servers_vouch_for_its_store(void **state)
{
    struct rig *rig = *state;
    assert_int_equal(call(rig, (struct heartbeat){.boot = 1}), 0);
    uint64_t position = journal_position(rig->master->api.journal);
    for (uint64_t ahead = 0; ahead < 2; ahead++) {
        rig_restart(rig);
        assert_int_equal(cluster_check_position(rig->master->api.cluster, NULL), -E_BUSY);
        assert_int_equal(call(rig, (struct heartbeat){.boot = 1, .position = position + ahead}), 0);
        assert_int_equal(cluster_check_position(rig->master->api.cluster, NULL),
                         ahead ? -E_BUSY : 0);
    }
}

static void of_two_servers_with_one_id_the_older_is_refused(void **state)
{
    struct rig *rig = *state;
    assert_int_equal(call(rig, (struct heartbeat){.boot = 1}), 0);
    assert_int_equal(call(rig, (struct heartbeat){.boot = 2, .server.address = "b:1"}), 0);
    assert_int_equal(call(rig, (struct heartbeat){.boot = 1}), -EEXIST);
    assert_int_equal(call(rig, (struct heartbeat){.boot = 2, .server.address = "b:1"}), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_chunk_that_is_used_again_before_its_delete_stays),
        RIG_TEST(a_move_spares_what_was_overwritten_and_disturbs_no_mount),
        RIG_TEST(moved_bytes_keep_their_age_and_equal_policies_their_number),
        RIG_TEST(a_move_into_a_chunk_that_is_gone_or_too_short_changes_nothing),
        RIG_TEST(a_new_master_changes_nothing_until_its_servers_vouch_for_its_store),
        RIG_TEST(of_two_servers_with_one_id_the_older_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
