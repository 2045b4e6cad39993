/* What bounds a recall, and what keeps sessions out of one that does not concern them. */
#include "common/env/clock.h"
#include "master/leases/leases.h"
#include "master/leases/orphans.h"
#include "master/leases/queues.h"
#include "tests/unit/master/rig.h"

enum {
    WRITER = 3,
    HOUR = 3600 * 1000
};

static struct sessions *sessions_of(struct rig *rig)
{
    return rig->master->api.sessions;
}

static struct poll_reply poll_with(struct rig *rig, struct poll_request request)
{
    struct poll_reply reply;
    request.term = rig->master->api.term;
    assert_int_equal(rig_call(rig, api_session_poll, &request, &rig->arena, &reply), 0);
    return reply;
}

static uint32_t lease_from(struct rig *rig, api_handler *handler, uint64_t session, uint64_t ino)
{
    return rig_view(rig, handler, (struct view_request){session, .ino = ino}).inodes[0].lease;
}

static void let_time_pass(void)
{
    for (uint64_t began_ms = clock_ms(); clock_ms() < began_ms + 3;)
        g_usleep(1000);
}

static void a_poll_yields_only_what_is_left_of_a_recall(void **state)
{
    struct rig *rig = *state;
    lease_from(rig, api_getattr, 2, ROOT_INO);
    struct pending *change = pending_op(rig, 1, OP(setattr, .ino = ROOT_INO));
    struct event recall = rig_event(rig, 2);
    uint64_t due_ms = clock_ms() + HOUR;
    let_time_pass();
    uint64_t sent_ms = clock_ms();
    struct poll_reply reply = rig_poll(rig, 2, false);
    assert_true(sent_ms + reply.timeout_ms <= due_ms && reply.owed_ms > 0);
    rig_poll(rig, 1, false);
    assert_int_equal(sessions_take_lapsed(sessions_of(rig), due_ms + 1), 2);
    sessions_spare(sessions_of(rig), 2);

    rig_release(rig, 2, recall);
    assert_int_equal(pending_op_end(change).error, 0);
    reply = rig_poll(rig, 2, false);
    assert_true(reply.timeout_ms == HOUR && reply.owed_ms == 0);
}

static void polls_with_an_old_term_hold_others_up_for_one_timeout(void **state)
{
    struct rig *rig = *state;
    rig_open(rig, WRITER, true);
    const struct poll_request stale = {WRITER, .term = rig->master->api.term};
    rig_restart(rig);
    struct poll_reply reply;
    let_time_pass();
    assert_int_equal(rig_call(rig, api_session_poll, &stale, &rig->arena, &reply), 0);
    assert_int_equal(reply.timeout_ms, HOUR);
    assert_int_equal(queues_flush(sessions_of(rig), ROOT_INO, 0, NULL), -E_BUSY);
    let_time_pass();
    assert_int_equal(rig_call(rig, api_session_poll, &stale, &rig->arena, &reply), 0);
    assert_true(reply.timeout_ms < HOUR);
}

static void a_queue_keeps_its_inodes_and_its_debt_through_a_restart(void **state)
{
    struct rig *rig = *state;
    rig_open(rig, WRITER, true);
    uint64_t mine = rig_create(rig, ROOT_INO, "mine", S_IFDIR);
    rig_restart(rig);
    rig_poll(rig, 1, false);
    rig_poll(rig, 2, false);
    struct arrival arrival = {.queued = &mine, .queued_count = 1, .owed_ms = 1000};
    assert_true(poll_with(rig, (struct poll_request){WRITER, .arrival = &arrival}).timeout_ms <=
                HOUR - 1000);
    rig_create(rig, ROOT_INO, "unrelated", S_IFREG);
    struct event flush = rig_event(rig, WRITER);
    assert_true(flush.flush);
    rig_release(rig, WRITER, flush);
    assert_int_equal(rig_poll(rig, WRITER, false).timeout_ms, HOUR);

    struct pending *view = pending_view(rig, api_list, (struct view_request){2, .ino = mine});
    struct event recall = rig_event(rig, WRITER);
    assert_true(recall.ino == mine && recall.recall == LEASE_EXCLUSIVE);
    rig_do_behind(rig, WRITER, OP(create, mine, "f", .mode = S_IFREG));
    rig_release(rig, WRITER, recall);
    assert_int_equal(pending_view_end(view).entries_count, 1);
}

static void a_flush_waits_only_for_a_mount_that_holds_something_in_the_tree(void **state)
{
    struct rig *rig = *state;
    rig_open(rig, WRITER, true);
    uint64_t top = rig_create(rig, ROOT_INO, "top", S_IFDIR);
    uint64_t other = rig_create(rig, ROOT_INO, "other", S_IFDIR);
    uint64_t file = rig_create(rig, rig_create(rig, top, "inner", S_IFDIR), "f", S_IFREG);
    assert_int_equal(queues_flush(sessions_of(rig), ROOT_INO, 0, NULL), 0);
    assert_int_equal(lease_from(rig, api_acquire, WRITER, file), LEASE_ALL);
    assert_int_equal(queues_flush(sessions_of(rig), other, 0, NULL), 0);
    assert_int_equal(rig_poll(rig, WRITER, false).events_count, 0);

    queues_try_flush(sessions_of(rig), top, 0);
    assert_int_equal(rig_poll(rig, WRITER, false).owed_ms, 0);
    assert_int_equal(queues_flush(sessions_of(rig), top, 0, NULL), -E_BUSY);
    assert_int_not_equal(rig_poll(rig, WRITER, false).owed_ms, 0);
    rig_do_behind(rig, WRITER, OP(link, file, other, .name = "second"));
    assert_int_equal(queues_flush(sessions_of(rig), other, 0, NULL), -E_BUSY);
}

static void a_hoarder_is_asked_for_its_oldest_and_a_newcomer_is_never_refused(void **state)
{
    struct rig *rig = *state;
    sessions_limit_leases(sessions_of(rig), 32);
    uint64_t files[80];
    size_t granted = 0;
    for (size_t i = 0; i < G_N_ELEMENTS(files); i++) {
        files[i] = rig_create(rig, ROOT_INO, arena_printf(&rig->arena, "%zu", i), S_IFREG);
        struct grant pair[] = {{files[i], UINT64_MAX, .lease = LEASE_READ}, {.ino = ROOT_INO}};
        leases_grant(sessions_of(rig), 2, pair, G_N_ELEMENTS(pair));
        granted += pair->lease != 0;
    }
    assert_int_equal(granted, 36);
    for (size_t i = granted; i < G_N_ELEMENTS(files); i++) /* as for files that are open */
        assert_int_equal(lease_from(rig, api_getattr, 2, files[i]), LEASE_READ);
    rig_open(rig, 4, false);
    for (size_t i = 0; i < 14; i++)
        assert_int_equal(lease_from(rig, api_getattr, 4, files[i]), LEASE_READ);
    assert_int_equal(rig_poll(rig, 4, false).events_count, 0);

    struct poll_reply reply = rig_poll(rig, 2, false);
    assert_true(reply.events_count > 0 && reply.owed_ms == 0);
    for (size_t i = 0; i < reply.events_count; i++)
        assert_true(reply.events[i].spare && reply.events[i].ino == files[i]);
    /* It has kept that lease, so a change must recall it all the same. */
    rig_close(rig, 4);
    struct pending *change = pending_op(rig, 1, OP(setattr, .ino = files[0]));
    struct event recall = rig_event(rig, 2);
    assert_true(recall.ino == files[0] && !recall.spare);
    rig_release(rig, 2, recall);
    assert_int_equal(pending_op_end(change).error, 0);
}

static size_t reap_round(struct rig *rig, struct orphans *orphans)
{
    struct txn *txn;
    struct op_reap reap;
    assert_int_equal(store_begin_read(rig->master->api.store, &txn, NULL), 0);
    orphans_announce(orphans, txn);
    store_end(txn, NULL);
    orphans_list_unused(orphans, &rig->arena, &reap);
    return reap.inodes_count;
}

static void only_sessions_that_may_know_an_orphan_hear_of_it(void **state)
{
    struct rig *rig = *state;
    enum {
        IDLE = 2,
        SHOWN = 4,
        DECLARED,
        VIEWING,
        RELEASED
    };
    uint64_t file = rig_create(rig, ROOT_INO, "f", S_IFREG);
    struct arrival none = {0}, some = {(uint64_t[]){file, file + 1}, .known_count = 2};
    for (uint64_t session = SHOWN; session <= RELEASED; session++)
        rig_open(rig, session, false);
    const uint64_t modern[] = {1, IDLE, SHOWN, DECLARED, VIEWING};
    for (size_t i = 0; i < G_N_ELEMENTS(modern); i++)
        poll_with(rig, (struct poll_request){modern[i],
                                             .arrival = modern[i] == DECLARED ? &some : &none});
    struct view view = rig_view(rig, api_getattr, (struct view_request){SHOWN, .ino = file});
    rig_release(rig, SHOWN, (struct event){view.stamp, file, .recall = LEASE_ALL});
    struct showing showing = {.claim.session = VIEWING};
    assert_int_equal(leases_begin_view(sessions_of(rig), &showing, NULL), 0);
    assert_int_equal(rig_do(rig, 1, OP(unlink, ROOT_INO, .name = "f")).error, 0);

    struct orphans *orphans = orphans_new(sessions_of(rig));
    const uint64_t told[] = {1, SHOWN, DECLARED, VIEWING, RELEASED};
    for (size_t i = 0; i < G_N_ELEMENTS(told); i++) {
        assert_int_equal(reap_round(rig, orphans), 0);
        assert_true(rig_event(rig, told[i]).orphan);
        rig_poll(rig, told[i], false);
    }
    assert_int_equal(reap_round(rig, orphans), 1);
    assert_int_equal(rig_poll(rig, IDLE, false).events_count, 0);
    orphans_free(orphans);
}

static const struct name_changes *names_since(struct rig *rig, uint64_t version, uint32_t limit)
{
    const struct view_request request = {
        .ino = ROOT_INO, .name = "x", .names_since = version, .names_limit = limit};
    return rig_view(rig, api_lookup, request).names;
}

static void a_view_tells_which_names_have_changed(void **state)
{
    struct rig *rig = *state;
    rig_create(rig, ROOT_INO, "stays", S_IFREG);
    uint64_t moved = rig_create(rig, ROOT_INO, "old", S_IFREG);
    uint64_t version = rig_attr(rig, ROOT_INO).version;
    rig_do(rig, 1, OP(setattr, ROOT_INO, SET_MODE, .mode = 0700));
    assert_int_equal(names_since(rig, version, 0)->cookies_count, 0);
    rig_do(rig, 1, OP(rename, ROOT_INO, "old", ROOT_INO, .new_name = "new"));
    const struct name_changes *changes = names_since(rig, version, 2);
    assert_true(changes->cookies_count == 2 && changes->entries_count == 1);
    assert_string_equal(changes->entries->name, "new");
    assert_int_equal(changes->entries->ino, moved);
    assert_null(names_since(rig, version, 1));
    assert_null(names_since(rig, version + 9, 9));

    rig_close(rig, 2);
    rig_restart(rig);
    rig_poll(rig, 1, false);
    rig_create(rig, ROOT_INO, "later", S_IFREG);
    assert_null(names_since(rig, version, 9));
    assert_int_equal(names_since(rig, version + 2, 9)->entries_count, 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_poll_yields_only_what_is_left_of_a_recall),
        RIG_TEST(polls_with_an_old_term_hold_others_up_for_one_timeout),
        RIG_TEST(a_queue_keeps_its_inodes_and_its_debt_through_a_restart),
        RIG_TEST(a_flush_waits_only_for_a_mount_that_holds_something_in_the_tree),
        RIG_TEST(a_hoarder_is_asked_for_its_oldest_and_a_newcomer_is_never_refused),
        RIG_TEST(only_sessions_that_may_know_an_orphan_hear_of_it),
        RIG_TEST(a_view_tells_which_names_have_changed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
