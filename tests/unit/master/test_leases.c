/* Grants, recalls and new terms, each forced into the order that could go wrong. */
#include "common/env/clock.h"
#include "master/leases/leases.h"
#include "tests/unit/master/rig.h"
#include "tests/unit/master/tenant.h"

enum {
    WRITER = 3,
    OTHER_WRITER = 4
};

#define CHMOD(ino, to) OP(setattr, ino, SET_MODE, .mode = (to))

static uint32_t lease_from(struct rig *rig, api_handler *handler, uint64_t session, uint64_t ino)
{
    return rig_view(rig, handler, (struct view_request){session, ino}).inodes[0].lease;
}

static void a_change_waits_for_the_release_and_nothing_is_granted_meanwhile(void **state)
{
    struct rig *rig = *state;
    uint64_t file = rig_create(rig, ROOT_INO, "f", S_IFREG | 0644);
    rig_open(rig, 5, false);
    struct view view = rig_view(rig, api_lookup, (struct view_request){2, ROOT_INO, "f"});
    assert_int_equal(view.inodes[1].lease, LEASE_READ | LEASE_NAME);

    struct pending *change = pending_op(rig, 1, OP(setattr, file, SET_SIZE, .size = 9));
    struct event recall = rig_event(rig, 2);
    assert_true(recall.ino == file && recall.data && recall.stamp > view.stamp);
    assert_int_equal(recall.recall, LEASE_READ);
    assert_int_equal(lease_from(rig, api_getattr, 5, file), 0);
    assert_int_equal(lease_from(rig, api_getattr, 2, file), 0);
    assert_int_equal(rig_do(rig, 2, OP(reserve_inodes, 1)).error, 0);
    assert_int_equal(rig_attr(rig, file).size, 0);
    assert_false(change->done);

    rig_release(rig, 2, recall);
    struct result result = pending_op_end(change);
    assert_int_equal(result.inodes[0].attr.size, 9);
    assert_int_equal(result.inodes[0].lease, LEASE_READ);
    assert_int_equal(lease_from(rig, api_getattr, 5, file), LEASE_READ);
}

static void only_losing_a_name_recalls_the_name(void **state)
{
    struct rig *rig = *state;
    uint64_t file = rig_create(rig, ROOT_INO, "f", S_IFREG);
    struct view view = rig_view(rig, api_lookup, (struct view_request){2, ROOT_INO, "f"});
    rig_release(rig, 2, (struct event){view.stamp, ROOT_INO, LEASE_ALL});
    rig_release(rig, 2, (struct event){view.stamp, file, LEASE_READ});
    assert_int_equal(rig_do(rig, 1, OP(link, file, ROOT_INO, "g")).error, 0);

    struct pending *change = pending_op(rig, 1, OP(unlink, ROOT_INO, "g"));
    struct event recall = rig_event(rig, 2);
    assert_int_equal(recall.recall, LEASE_NAME);
    rig_release(rig, 2, recall);
    assert_int_equal(pending_op_end(change).error, 0);
}

static void own_and_failing_operations_recall_nothing(void **state)
{
    struct rig *rig = *state;
    assert_int_equal(lease_from(rig, api_getattr, 1, ROOT_INO), LEASE_READ);
    rig_create(rig, ROOT_INO, "f", S_IFREG);
    assert_int_equal(rig_do(rig, 2, OP(create, ROOT_INO, "f", .mode = S_IFREG)).error, -EEXIST);
    assert_int_equal(rig_poll(rig, 1, false).events_count, 0);
}

static void a_snapshot_that_a_change_overtook_gets_no_lease(void **state)
{
    struct rig *rig = *state;
    struct grant grant = {ROOT_INO, journal_position(rig->master->api.journal),
                          .lease = LEASE_READ};
    rig_create(rig, ROOT_INO, "f", S_IFREG);
    leases_grant(rig->master->api.sessions, 2, &grant, 1);
    assert_int_equal(grant.lease, 0);
}

static void a_release_that_a_grant_overtook_gives_nothing_up(void **state)
{
    struct rig *rig = *state;
    struct view first = rig_view(rig, api_getattr, (struct view_request){2, ROOT_INO});
    assert_int_equal(lease_from(rig, api_getattr, 2, ROOT_INO), LEASE_READ);
    rig_release(rig, 2, (struct event){first.stamp, ROOT_INO, LEASE_READ});

    struct pending *change = pending_op(rig, 1, CHMOD(ROOT_INO, 0700));
    rig_release(rig, 2, rig_event(rig, 2));
    assert_int_equal(pending_op_end(change).error, 0);
}

static void two_sessions_may_recall_each_other(void **state)
{
    struct rig *rig = *state;
    lease_from(rig, api_getattr, 1, ROOT_INO);
    lease_from(rig, api_getattr, 2, ROOT_INO);
    const struct op noop = {.noop = &(struct nothing){0}};
    struct pending *first = pending_op(rig, 1, OP(create, ROOT_INO, "a", .mode = S_IFREG));
    struct pending *second = pending_op(rig, 2, OP(create, ROOT_INO, "b", .mode = S_IFREG));
    while (!first->done || !second->done) {
        for (uint64_t session = 1; session <= 2; session++) {
            struct poll_reply reply = rig_poll(rig, session, false);
            for (size_t i = 0; i < reply.events_count; i++)
                rig_release(rig, session, reply.events[i]);
            assert_int_equal(rig_do(rig, session, noop).error, 0);
        }
    }
    assert_int_equal(pending_op_end(first).error, 0);
    assert_int_equal(pending_op_end(second).error, 0);
}

static void a_view_shows_what_the_exclusive_holder_flushed(void **state)
{
    struct rig *rig = *state;
    rig_open(rig, WRITER, true);
    assert_int_equal(lease_from(rig, api_acquire, WRITER, ROOT_INO), LEASE_ALL);
    struct pending *lookup = pending_view(rig, api_lookup, (struct view_request){2, ROOT_INO, "f"});
    struct event recall = rig_event(rig, WRITER);
    assert_int_equal(recall.recall, LEASE_EXCLUSIVE);
    uint64_t file = rig_do_behind(rig, WRITER, OP(create, ROOT_INO, "f", .mode = S_IFREG)).number;
    rig_release(rig, WRITER, recall);

    /* The new file is the writer's too. */
    recall = rig_event(rig, WRITER);
    assert_int_equal(recall.ino, file);
    assert_int_equal(rig_do_behind(rig, WRITER, CHMOD(file, 0640)).error, 0);
    uint64_t released_ms = clock_ms();
    rig_release(rig, WRITER, recall);
    assert_int_equal(pending_view_end(lookup).inodes[1].attr.mode, S_IFREG | 0640);

    uint32_t lease = lease_from(rig, api_getattr, 2, file);
    assert_int_equal(lease, LEASE_READ);
    rig_close(rig, 2);
    lease = lease_from(rig, api_acquire, WRITER, file);
    assert_true(!(lease & LEASE_EXCLUSIVE) || clock_ms() >= released_ms + 1000);
}

static void a_snapshot_from_before_the_flush_and_release_is_not_shown(void **state)
{
    struct rig *rig = *state;
    struct sessions *sessions = rig->master->api.sessions;
    rig_open(rig, WRITER, true);
    struct view held = rig_view(rig, api_acquire, (struct view_request){WRITER, ROOT_INO});
    struct showing showing = {.claim.session = 2};
    assert_int_equal(leases_begin_view(sessions, &showing, NULL), 0);
    struct grant grant = {ROOT_INO, journal_position(rig->master->api.journal),
                          .lease = LEASE_READ};

    rig_do_behind(rig, WRITER, CHMOD(ROOT_INO, 0700));
    rig_release(rig, WRITER, (struct event){held.stamp, ROOT_INO, LEASE_ALL});
    assert_int_equal(leases_show(sessions, &showing, &grant, 1), SHOW_AFTER_CLAIM);
}

static void a_failure_waits_for_the_exclusive_holder_too(void **state)
{
    struct rig *rig = *state;
    rig_open(rig, WRITER, true);
    rig_create(rig, ROOT_INO, "f", S_IFREG);
    lease_from(rig, api_acquire, WRITER, ROOT_INO);
    struct pending *create = pending_op(rig, 2, OP(create, ROOT_INO, "f", .mode = S_IFREG));
    struct event recall = rig_event(rig, WRITER);
    assert_int_equal(rig_do_behind(rig, WRITER, OP(unlink, ROOT_INO, "f")).error, 0);
    rig_release(rig, WRITER, (struct event){recall.stamp, ROOT_INO, LEASE_ALL});
    assert_int_equal(pending_op_end(create).error, 0);
}

static void a_batch_that_is_behind_does_not_wait_for_what_it_only_reads(void **state)
{
    struct rig *rig = *state;
    rig_open(rig, WRITER, true);
    rig_open(rig, OTHER_WRITER, true);
    uint64_t above = rig_create(rig, ROOT_INO, "above", S_IFDIR);
    uint64_t below = rig_create(rig, above, "below", S_IFDIR);
    rig_create(rig, ROOT_INO, "moved", S_IFDIR);
    assert_int_equal(lease_from(rig, api_acquire, OTHER_WRITER, above), LEASE_ALL);
    assert_int_equal(rig_do_behind(rig, WRITER, OP(rename, ROOT_INO, "moved", below, "x")).error,
                     0);
    assert_int_equal(rig_poll(rig, OTHER_WRITER, false).events_count, 0);
}

static void acquiring_recalls_readers_but_spares_a_locked_file(void **state)
{
    struct rig *rig = *state;
    rig_open(rig, WRITER, true);
    uint64_t plain = rig_create(rig, ROOT_INO, "plain", S_IFREG);
    uint64_t locked = rig_create(rig, ROOT_INO, "locked", S_IFREG);
    rig_create(rig, ROOT_INO, "directory", S_IFDIR);
    rig_do(rig, 1, OP(lock, locked, {.flock = true, .type = LOCK_TYPE_SHARED}));
    lease_from(rig, api_getattr, 2, plain);

    struct pending *acquire =
        pending_view(rig, api_acquire, (struct view_request){WRITER, ROOT_INO, .plus = true});
    rig_release(rig, 2, rig_event(rig, 2));
    struct view view = pending_view_end(acquire);
    assert_int_equal(view.inodes_count, 4);
    for (size_t i = 0; i < view.inodes_count; i++) {
        bool whole = view.inodes[i].attr.ino == plain || i == 0;
        assert_int_equal(view.inodes[i].lease, whole ? LEASE_ALL : LEASE_READ | LEASE_NAME);
    }
}

static void expect_only_the_exclusive_bit_recalled(struct rig *rig, uint64_t ino)
{
    struct poll_reply reply = rig_poll(rig, WRITER, false);
    assert_int_equal(reply.events_count, 1);
    assert_true(reply.events->ino == ino && reply.events->recall == LEASE_EXCLUSIVE);
}

static void an_idle_directory_is_recalled_when_its_quota_comes_near(void **state)
{
    struct rig *rig = *state;
    rig_open(rig, WRITER, true);
    uint64_t top = rig_create(rig, ROOT_INO, "top", S_IFDIR);
    uint64_t idle = rig_create(rig, top, "idle", S_IFDIR);
    scene_do(rig, OP(set_quota, top, .files = 8192 + 2));
    assert_int_equal(lease_from(rig, api_acquire, WRITER, idle), LEASE_ALL);
    rig_create(rig, top, "fits", S_IFREG);
    assert_int_equal(rig_poll(rig, WRITER, false).events_count, 0);
    rig_create(rig, top, "cramps", S_IFREG);
    expect_only_the_exclusive_bit_recalled(rig, idle);
}

static void a_directory_is_recalled_when_it_moves_under_a_near_quota(void **state)
{
    struct rig *rig = *state;
    rig_open(rig, WRITER, true);
    uint64_t top = rig_create(rig, ROOT_INO, "top", S_IFDIR);
    uint64_t inner = rig_create(rig, rig_create(rig, ROOT_INO, "outer", S_IFDIR), "inner", S_IFDIR);
    scene_do(rig, OP(set_quota, top, .files = 10));
    assert_int_equal(lease_from(rig, api_acquire, WRITER, inner), LEASE_ALL);
    rig_create(rig, top, "new", S_IFDIR);
    assert_int_equal(rig_poll(rig, WRITER, false).events_count, 0);
    assert_int_equal(rig_do(rig, 1, OP(rename, ROOT_INO, "outer", top, "outer")).error, 0);
    expect_only_the_exclusive_bit_recalled(rig, inner);
}

static void a_new_term_holds_changes_until_every_session_has_returned(void **state)
{
    struct rig *rig = *state;
    rig_open(rig, WRITER, true);
    uint64_t file = rig_create(rig, ROOT_INO, "f", S_IFREG);
    uint64_t old_term = rig->master->api.term;
    rig_restart(rig);
    struct sessions *sessions = rig->master->api.sessions;

    struct poll_reply reply;
    const struct poll_request stale = {WRITER, old_term, .events = true, .wait_ms = 60000};
    assert_int_equal(rig_call(rig, api_session_poll, &stale, &rig->arena, &reply), 0);
    assert_int_equal(reply.term, rig->master->api.term);
    assert_int_equal(leases_begin_view(sessions, &(struct showing){0}, NULL), -E_BUSY);

    struct pending *change = pending_op(rig, 1, CHMOD(file, 0600));
    rig_allocate(rig, WRITER);
    assert_int_equal(rig_do_behind(rig, WRITER, CHMOD(file, 0400)).error, 0);
    rig_poll(rig, WRITER, false);
    assert_int_equal(leases_begin_view(sessions, &(struct showing){0}, NULL), 0);
    assert_false(lease_from(rig, api_acquire, WRITER, ROOT_INO) & LEASE_EXCLUSIVE);
    assert_false(change->done);
    assert_int_equal(rig_attr(rig, file).mode, S_IFREG | 0400);

    rig_poll(rig, 2, false);
    assert_int_equal(pending_op_end(change).inodes[0].attr.mode, S_IFREG | 0600);
}

static void an_evicted_session_keeps_its_leases_until_it_knows(void **state)
{
    struct rig *rig = *state;
    lease_from(rig, api_getattr, 2, ROOT_INO);
    const struct session_request victim = {.session = 2};
    assert_int_equal(rig_call(rig, api_session_evict, &victim, &rig->arena, NULL), 0);
    struct op op = CHMOD(ROOT_INO, 0700);
    const struct change_request request = {1, .ops = &op, .ops_count = 1};
    struct change_reply reply;
    assert_int_equal(rig_call(rig, api_change, &request, &rig->arena, &reply), -E_BUSY);

    rig_restart(rig);
    rig_poll(rig, 1, false);
    struct claim claim = {.session = 1, .for_joins = true};
    assert_int_equal(leases_wait_for_claim(rig->master->api.sessions, &claim, 0, NULL), -E_BUSY);
    struct poll_reply unused;
    assert_int_equal(
        rig_call(rig, api_session_poll, &(struct poll_request){2}, &rig->arena, &unused),
        -E_SESSION_ENDED);
    const struct session_request again = {6, PROTOCOL_VERSION, "host", "/mnt/2"};
    assert_int_equal(
        rig_call(rig, api_session_open, &again, &rig->arena, &(struct session_reply){0}), 0);
    assert_int_equal(rig_do(rig, 1, op).error, 0);
}

static void an_evicted_session_holds_new_terms_until_it_has_lapsed(void **state)
{
    struct rig *rig = *state;
    const struct session_request victim = {.session = 2};
    rig_close(rig, 1);
    assert_int_equal(rig_call(rig, api_session_evict, &victim, &rig->arena, NULL), 0);
    rig_restart(rig);
    struct claim claim = {.for_joins = true};
    assert_int_equal(leases_wait_for_claim(rig->master->api.sessions, &claim, 0, NULL), -E_BUSY);

    assert_int_equal(sessions_take_lapsed(rig->master->api.sessions, UINT64_MAX), 2);
    rig_close(rig, 2); /* the operation that the reaper would apply */
    rig_restart(rig);
    assert_int_equal(leases_wait_for_claim(rig->master->api.sessions, &claim, 0, NULL), 0);
}

static void a_session_that_is_lapsing_cannot_be_renewed(void **state)
{
    struct rig *rig = *state;
    struct sessions *sessions = rig->master->api.sessions;
    uint64_t timeout_ms;
    assert_int_equal(sessions_take_lapsed(sessions, clock_ms()), 0);
    uint64_t lapsed = sessions_take_lapsed(sessions, UINT64_MAX);
    assert_int_equal(sessions_renew(sessions, lapsed, &timeout_ms, NULL), -E_BUSY);
    sessions_spare(sessions, lapsed);
    assert_int_equal(sessions_renew(sessions, lapsed, &timeout_ms, NULL), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_change_waits_for_the_release_and_nothing_is_granted_meanwhile),
        RIG_TEST(only_losing_a_name_recalls_the_name),
        RIG_TEST(own_and_failing_operations_recall_nothing),
        RIG_TEST(a_snapshot_that_a_change_overtook_gets_no_lease),
        RIG_TEST(a_release_that_a_grant_overtook_gives_nothing_up),
        RIG_TEST(two_sessions_may_recall_each_other),
        RIG_TEST(a_view_shows_what_the_exclusive_holder_flushed),
        RIG_TEST(a_snapshot_from_before_the_flush_and_release_is_not_shown),
        RIG_TEST(a_failure_waits_for_the_exclusive_holder_too),
        RIG_TEST(a_batch_that_is_behind_does_not_wait_for_what_it_only_reads),
        RIG_TEST(acquiring_recalls_readers_but_spares_a_locked_file),
        RIG_TEST(an_idle_directory_is_recalled_when_its_quota_comes_near),
        RIG_TEST(a_directory_is_recalled_when_it_moves_under_a_near_quota),
        RIG_TEST(a_new_term_holds_changes_until_every_session_has_returned),
        RIG_TEST(an_evicted_session_keeps_its_leases_until_it_knows),
        RIG_TEST(an_evicted_session_holds_new_terms_until_it_has_lapsed),
        RIG_TEST(a_session_that_is_lapsing_cannot_be_renewed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
