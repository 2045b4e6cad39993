/* A master that serves while it loads its chunks, and commits while the planner has the lock. */
#include "master/api/cluster/heartbeats.h"
#include "master/api/cluster/status.h"
#include "master/chunks/census/chunk_table.h"
#include "master/chunks/cluster/cluster_state.h"
#include "rig.h"

enum {
    BATCH = 4096, /* the default census_batch */
    CHUNKS = BATCH + 8,
    LENGTH = 100,
};

static struct cluster *cluster_of(struct rig *rig)
{
    return rig->master->api.cluster;
}

static struct heartbeat_reply beat(struct rig *rig, struct heartbeat heartbeat)
{
    struct error error;
    struct heartbeat_reply reply = {0};
    heartbeat.protocol = PROTOCOL_VERSION;
    heartbeat.cluster = rig->master->api.cluster_id;
    const char *address = heartbeat.server.id == 2 ? "b:1" : "a:1";
    heartbeat.server =
        (struct server_info){MAX(heartbeat.server.id, 1), address, "", "", "", false};
    heartbeat.boot = 1;
    heartbeat.load.total_bytes = heartbeat.load.free_bytes = UINT64_C(1) << 40;
    assert_int_equal(
        heartbeats_answer(&rig->master->api, &heartbeat, "a", &rig->arena, &reply, &error), 0);
    return reply;
}

/* Returns the ids of sealed chunks, of which a new term has loaded one batch. */
static uint64_t *restart_with_chunks(struct rig *rig)
{
    beat(rig, (struct heartbeat){0});
    uint64_t *ids = ARENA_NEW(&rig->arena, uint64_t, CHUNKS);
    struct change_request request = {
        .quiet = true, .ops = ARENA_NEW(&rig->arena, struct op, CHUNKS), .ops_count = CHUNKS};
    const struct op add = OP(add_chunk, .length = LENGTH);
    for (size_t i = 0; i < CHUNKS; i++)
        request.ops[i] = add;
    const struct batch batch = {&request, &rig->arena,
                                ARENA_NEW(&rig->arena, struct result, CHUNKS)};
    assert_int_equal(committer_submit(rig->master->api.committer, &batch, UINT64_MAX, NULL), 0);
    for (size_t i = 0; i < CHUNKS; i++)
        ids[i] = batch.results[i].number;
    rig_close(rig, 1);
    rig_close(rig, 2);
    rig_restart(rig);
    assert_true(cluster_of(rig)->census->loading);
    assert_null(chunk_find(cluster_of(rig)->census, ids[BATCH]));
    return ids;
}

static void finish_loading(struct rig *rig)
{
    while (cluster_of(rig)->loading.unfinished)
        assert_int_equal(loading_step(cluster_of(rig), NULL), 0);
}

static struct chunk_location locate(struct rig *rig, uint64_t chunk)
{
    struct chunk_map map = {0};
    assert_int_equal(
        rig_call(rig, api_locate, &(struct locate_request){&chunk, 1}, &rig->arena, &map), 0);
    assert_int_equal(map.chunks_count, 1);
    return map.chunks[0];
}

static void a_copy_that_is_reported_before_its_row_is_loaded_is_no_orphan(void **state)
{
    struct rig *rig = *state;
    const uint64_t *ids = restart_with_chunks(rig), orphan = ids[CHUNKS - 1] + 1;
    struct census *census = cluster_of(rig)->census;
    struct chunk_report reports[] = {{ids[CHUNKS - 1], 1, true}, {orphan, 1, true}};
    beat(rig, (struct heartbeat){
                  .chunks = reports, .chunks_count = 2, .page = true, .page_to = UINT64_MAX});
    assert_int_equal(locate(rig, ids[CHUNKS - 1]).servers_count, 1);

    census->now += census->settings.gc_delay_ms;
    beat(rig, (struct heartbeat){0});
    assert_int_equal(g_hash_table_size(census->jobs), 0);
    finish_loading(rig);
    assert_int_equal(census->counts.total, CHUNKS);
    assert_int_equal(locate(rig, ids[CHUNKS - 1]).servers_count, 1);
    const struct heartbeat_reply reply = beat(rig, (struct heartbeat){0});
    assert_int_equal(reply.jobs_count, 1);
    assert_int_equal(reply.jobs->chunk, orphan);
}

static void commits_go_ahead_and_are_not_undone_by_the_walk(void **state)
{
    struct rig *rig = *state;
    uint64_t *ids = restart_with_chunks(rig);
    beat(rig, (struct heartbeat){0});
    const struct op removal = OP(delete_chunks, &ids[BATCH + 1], 1);
    assert_int_equal(committer_apply(rig->master->api.committer, &removal, &rig->arena, NULL, NULL),
                     0);
    finish_loading(rig);
    assert_null(chunk_find(cluster_of(rig)->census, ids[BATCH + 1]));
    assert_int_equal(cluster_of(rig)->census->counts.total, CHUNKS - 1);
}

static void a_reader_is_sent_to_servers_that_have_yet_to_report(void **state)
{
    struct rig *rig = *state;
    const uint64_t *ids = restart_with_chunks(rig);
    beat(rig, (struct heartbeat){.page = true, .page_to = 1});
    struct chunk_location location = locate(rig, ids[BATCH]);
    assert_true(location.guessed && location.partial && !location.lost);
    assert_int_equal(location.servers_count, 1);

    struct cluster_status status;
    status_build(&rig->master->api, false, &rig->arena, &status);
    assert_true(status.counting);

    beat(rig, (struct heartbeat){.page = true, .page_from = 2, .page_to = UINT64_MAX});
    location = locate(rig, ids[BATCH]);
    assert_true(location.lost && location.servers_count == 0);
}

/* A commit that waited for the lock would wait for this very thread. */
static void a_commit_does_not_wait_for_the_planner(void **state)
{
    struct rig *rig = *state;
    struct cluster *cluster = cluster_of(rig);
    beat(rig, (struct heartbeat){0});
    beat(rig, (struct heartbeat){.server.id = 2});
    uint64_t ino = rig_create(rig, ROOT_INO, "file", S_IFREG);
    const uint64_t room = room_glance(cluster).sure;

    assert_true(room > UINT64_C(1) << 39);

    cluster_lock(cluster);
    const struct op open = OP(open_session, 3, "host", "/mnt", .timeout_ms = 60000, .credit = true,
                              .first_credit = true);
    assert_int_equal(committer_apply(rig->master->api.committer, &open, &rig->arena, NULL, NULL),
                     0);
    struct extent extent = {0, LENGTH, rig_allocate(rig, 1), 0};
    assert_int_equal(rig_do(rig, 1, OP(commit, ino, &extent, 1)).error, 0);
    assert_true(room_glance(cluster).sure <= room - LENGTH);
    assert_null(chunk_find(cluster->census, extent.chunk));
    cluster_unlock(cluster);

    cluster_lock(cluster);
    assert_int_equal(chunk_find(cluster->census, extent.chunk)->live, LENGTH);
    assert_int_equal(cluster->published, journal_position(cluster->journal));
    cluster_unlock(cluster);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_copy_that_is_reported_before_its_row_is_loaded_is_no_orphan),
        RIG_TEST(commits_go_ahead_and_are_not_undone_by_the_walk),
        RIG_TEST(a_reader_is_sent_to_servers_that_have_yet_to_report),
        RIG_TEST(a_commit_does_not_wait_for_the_planner),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
