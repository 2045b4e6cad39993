/* Credit in a quota, without chunkservers: what it guarantees, and that a standby agrees. */
#include "master/usage/credits.h"
#include "tests/unit/master/rig.h"

enum {
    QUOTA = 4000,
    HOLDER = 3
};

struct site {
    uint64_t directory, file, chunk;
};

static uint64_t held(struct rig *rig, uint64_t account)
{
    struct txn *txn;
    assert_int_equal(store_begin_read(rig->master->api.store, &txn, NULL), 0);
    uint64_t bytes = credits_held(txn, account, HOLDER);
    assert_int_equal(store_end(txn, NULL), 0);
    return bytes;
}

/* The session HOLDER has a quarter of the directory's quota. */
static struct site lay_out(struct rig *rig)
{
    struct site site = {.directory = rig_create(rig, ROOT_INO, "d", S_IFDIR | 0755)};
    site.file = rig_create(rig, site.directory, "f", S_IFREG | 0644);
    const struct op quota = OP(set_quota, .ino = site.directory, .bytes = QUOTA);
    assert_int_equal(committer_apply(rig->master->api.committer, &quota, &rig->arena, NULL, NULL),
                     0);
    const struct session_request open = {HOLDER, PROTOCOL_VERSION, "here", "/mnt", .credit = true};
    struct session_reply opened;
    assert_int_equal(rig_call(rig, api_session_open, &open, &rig->arena, &opened), 0);
    site.chunk = rig_allocate(rig, HOLDER);
    const struct credit_grant *grant = rig_do(rig, HOLDER, OP(credit, .ino = site.file)).credit;
    assert_int_equal(grant->quota, site.directory);
    assert_int_equal(grant->accounts[1].bytes, QUOTA / 4);
    return site;
}

static void test_a_commit_spends_no_more_than_its_session_holds(void **state)
{
    struct rig *rig = *state;
    const struct site site = lay_out(rig);
    struct extent extent = {0, QUOTA + 1, site.chunk, 0};
    struct credit claimed = {site.directory, QUOTA + 1};
    const struct op commit =
        OP(commit, site.file, &extent, 1, .credit = &claimed, .credit_count = 1);
    assert_int_equal(rig_do(rig, HOLDER, commit).error, -EDQUOT);
    assert_int_equal(held(rig, site.directory), QUOTA / 4);
    extent.length = claimed.bytes = 600;
    assert_int_equal(rig_do(rig, HOLDER, commit).error, 0);
    assert_int_equal(held(rig, site.directory), QUOTA / 4 - 600);
    rig_assert_replays(rig);
}

static void test_growth_waits_for_the_credit_that_is_in_its_way(void **state)
{
    struct rig *rig = *state;
    struct site site = lay_out(rig);
    struct extent extent = {0, QUOTA, rig_allocate(rig, 1), 0};
    struct pending *growth = pending_op(rig, 1, OP(commit, site.file, &extent, 1));
    const struct event recall = rig_event(rig, HOLDER);
    assert_true(recall.credit && recall.ino == site.directory && !growth->done);
    assert_int_equal(rig_do(rig, HOLDER, OP(credit, &site.directory, 1)).error, 0);
    assert_int_equal(pending_op_end(growth).error, 0);
    rig_assert_replays(rig);
}

static void test_credit_outlives_a_term_and_ends_with_its_session(void **state)
{
    struct rig *rig = *state;
    const struct site site = lay_out(rig);
    rig_restart(rig);
    assert_int_equal(held(rig, site.directory), QUOTA / 4);
    rig_close(rig, HOLDER);
    assert_int_equal(held(rig, site.directory), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(test_a_commit_spends_no_more_than_its_session_holds),
        RIG_TEST(test_growth_waits_for_the_credit_that_is_in_its_way),
        RIG_TEST(test_credit_outlives_a_term_and_ends_with_its_session),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
