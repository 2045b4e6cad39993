/* What a token that is confined to /home/t reaches, by number and by path. */
#include <string.h>

#include "master/leases/orphans.h"
#include "tests/unit/master/tenant.h"

enum {
    DIRECTORY = S_IFDIR | 0777,
    FILE_MODE = S_IFREG | 0666,
};

struct site {
    struct rig *rig;
    struct tenant tenant;
    uint64_t home, top, sub, file, other, secret;
};

static struct site build(void **state)
{
    struct rig *rig = *state;
    struct site site = {.rig = rig, .home = rig_create(rig, ROOT_INO, "home", DIRECTORY)};
    site.top = rig_create(rig, site.home, "t", DIRECTORY);
    site.sub = rig_create(rig, site.top, "sub", DIRECTORY);
    site.file = rig_create(rig, site.sub, "file", FILE_MODE);
    site.other = rig_create(rig, site.home, "other", DIRECTORY);
    site.secret = rig_create(rig, site.other, "secret", FILE_MODE);
    site.tenant = tenant_open(rig, 3, (struct principal){.role = ROLE_ADMIN, .subtree = site.top});
    return site;
}

static bool sees(struct site *site, uint64_t ino)
{
    int code = tenant_call(&site->tenant, api_getattr, &(struct view_request){.ino = ino},
                           &(struct view){0});
    assert_true(code == 0 || code == -ESTALE);
    return code == 0;
}

static void paths_resolve_only_by_way_of_the_subtrees_own_ancestors(void **state)
{
    struct site site = build(state);
    const char *const links[][2] = {{"in", "/home/t/sub"},
                                    {"round", "../t/sub"},
                                    {"out", "../other"},
                                    {"nowhere", "../missing"}};
    for (size_t i = 0; i < G_N_ELEMENTS(links); i++)
        scene_do(site.rig,
                 OP(create, site.top, links[i][0], .mode = S_IFLNK, .target = links[i][1]));
    scene_do(site.rig, OP(create, ROOT_INO, "short", .mode = S_IFLNK, .target = "home/t"));
    scene_do(site.rig, OP(take_snapshot, site.home, "s"));
    const struct {
        uint64_t from;
        const char *path;
        uint64_t reached;
    } cases[] = {
        {0, "/home/t", site.top},
        {0, "/../home/./t/sub/file", site.file},
        {0, "/home/t/in/file", site.file},
        {0, "/home/t/round/..", site.top},
        {site.sub, "../../../home/t", site.top},
        {0, "/", 0},
        {0, "/home", 0},
        {0, "/home/other", 0},
        {0, "/home/missing", 0},
        {0, "/home/other/../t", 0},
        {0, "/home/other/secret/x", 0},
        {0, "/home/t/out", 0},
        {0, "/home/t/out/../t", 0},
        {0, "/home/t/nowhere", 0},
        {0, "/short", 0},
        {0, "/home/.snapshots/s/t", 0},
        {site.top, "..", 0},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        struct view view = {0};
        const struct resolve_request request = {cases[i].from, cases[i].path};
        int code = tenant_call(&site.tenant, api_resolve, &request, &view);
        if (cases[i].reached ? code != 0 || view.inodes->attr.ino != cases[i].reached
                             : code != -ENOENT || !strstr(site.tenant.error.message, "outside"))
            fail_msg("%s gave %d", cases[i].path, code);
    }
}

static void the_subtree_is_its_own_parent(void **state)
{
    struct site site = build(state);
    struct result result = tenant_do(&site.tenant, OP(setattr, site.top, SET_MODE, 0755));
    assert_int_equal(result.inodes->attr.parent, site.top);
    assert_int_equal(tenant_view(&site.tenant, api_getattr, site.top).inodes->attr.parent,
                     site.top);
}

static void one_name_inside_is_enough(void **state)
{
    struct site site = build(state);
    assert_false(sees(&site, site.secret));
    scene_do(site.rig, OP(link, site.secret, site.sub, "shared"));
    scene_do(site.rig, OP(take_snapshot, site.top, "s"));
    assert_true(sees(&site, site.secret));
    scene_do(site.rig, OP(set_quota, site.other, .bytes = 1));
    scene_fill(site.rig, site.secret);
    scene_fill(site.rig, site.file);
    struct result result = tenant_do(&site.tenant, OP(clone, site.file, 0, site.secret, 1, 1));
    assert_true(result.error == -EDQUOT && !strstr(result.message, "other"));

    scene_do(site.rig, OP(set_trash_time, 1000));
    assert_int_equal(tenant_do(&site.tenant, OP(unlink, site.sub, "shared")).error, 0);
    assert_false(sees(&site, site.secret));
    assert_int_equal(tenant_do(&site.tenant, OP(recover, 1, site.secret, site.sub, "back")).error,
                     -ENOENT);
    struct view view = {0};
    const struct resolve_request old = {site.top, ".snapshots/s/sub/shared"};
    assert_int_equal(tenant_call(&site.tenant, api_resolve, &old, &view), 0);
    assert_true(sees(&site, view.inodes->attr.ino));

    scene_do(site.rig, OP(unlink, site.other, "secret"));
    scene_do(site.rig, OP(discard, (uint64_t[]){2}, 1));
    assert_false(sees(&site, site.secret));
}

static void a_removed_file_stays_inside_after_its_directory_has_gone(void **state)
{
    struct site site = build(state);
    scene_do(site.rig, OP(unlink, site.sub, "file"));
    scene_do(site.rig, OP(unlink, site.other, "secret"));
    scene_do(site.rig, OP(unlink, site.top, "sub", true));
    scene_do(site.rig, OP(reap, &site.sub, 1));
    assert_true(sees(&site, site.file));
    assert_false(sees(&site, site.secret));
}

static void the_trash_of_a_directory_that_had_the_same_path_is_not_shown(void **state)
{
    struct site site = build(state);
    scene_do(site.rig, OP(set_trash_time, 1000));
    const struct op swap = OP(rename, site.home, "t", site.home, "other", .exchange = true);
    scene_do(site.rig, OP(unlink, site.sub, "file"));
    scene_do(site.rig, swap);
    scene_do(site.rig, OP(unlink, site.other, "secret"));
    scene_do(site.rig, swap);
    struct trash_page page = {0};
    const struct path_request request = {site.top, .path = ""};
    assert_int_equal(tenant_call(&site.tenant, api_trash_list, &request, &page), 0);
    assert_true(page.items_count == 1 && page.items->ino == site.file);
}

static void only_chunks_of_files_inside_are_located(void **state)
{
    struct site site = build(state);
    uint64_t old = rig_create(site.rig, site.top, "old", FILE_MODE);
    uint64_t chunks[] = {scene_fill(site.rig, site.secret), scene_fill(site.rig, site.file),
                         scene_fill(site.rig, old)};
    scene_do(site.rig, OP(take_snapshot, site.top, "s"));
    scene_do(site.rig, OP(take_snapshot, ROOT_INO, "later"));
    scene_do(site.rig, OP(rename, site.top, "old", site.other, "old"));
    scene_do(site.rig, OP(setattr, old, SET_SIZE));
    struct chunk_map map = {0};
    assert_int_equal(
        tenant_call(&site.tenant, api_locate, &(struct locate_request){chunks, 3}, &map), 0);
    assert_true(map.chunks_count == 2 && map.chunks[0].chunk == chunks[1]);
    struct extent foreign = {.length = 1, .chunk = chunks[0]};
    assert_int_equal(tenant_do(&site.tenant, OP(commit, site.file, &foreign, 1)).error, -E_SEALED);
}

static void it_sets_quotas_below_its_directory_and_not_on_it(void **state)
{
    struct site site = build(state);
    scene_do(site.rig, OP(set_quota, site.top, .files = 10));
    scene_do(site.rig, OP(set_quota, site.other, .files = 5));
    struct usage_request request = {site.top, .set = &(struct op_set_quota){0}};
    struct usage_report report;
    assert_int_equal(tenant_call(&site.tenant, api_quota, &request, &report), -EPERM);
    request.ino = site.sub;
    assert_int_equal(tenant_call(&site.tenant, api_quota, &request, &report), 0);
    struct space space = {0};
    tenant_call(&site.tenant, api_statfs, &(struct view_request){.ino = site.other}, &space);
    assert_true(space.max_inodes == 10 && space.inodes == 2);
}

static void a_directory_leaves_only_once_the_leases_below_it_have_gone(void **state)
{
    struct site site = build(state);
    struct op lock = OP(lock, site.file, {.type = LOCK_TYPE_EXCLUSIVE});
    assert_int_equal(tenant_do(&site.tenant, lock).error, 0);
    assert_true(tenant_view(&site.tenant, api_acquire, site.file).inodes->lease & LEASE_EXCLUSIVE);
    struct pending *move = pending_op(site.rig, 1, OP(rename, site.top, "sub", site.other, "sub"));
    struct poll_reply reply = {0};
    while (reply.events_count == 0)
        assert_int_equal(tenant_poll(&site.tenant, &reply), 0);
    const struct event recall = reply.events[0];
    assert_true(recall.ino == site.file && recall.recall == LEASE_ALL);
    assert_int_equal(tenant_do(&site.tenant, OP(setattr, site.file, SET_MODE, 0600)).error, 0);
    assert_false(move->done);

    const struct poll_request release = {
        3, site.rig->master->api.term, .releases_count = 1,
        .releases = &(struct release){recall.ino, recall.recall, recall.stamp}};
    assert_int_equal(tenant_call(&site.tenant, api_session_poll, &release, &reply), 0);
    assert_int_equal(pending_op_end(move).error, 0);
    assert_false(sees(&site, site.file));
    assert_int_equal(tenant_do(&site.tenant, OP(setattr, site.file, SET_MODE, 0)).error, -ESTALE);
    assert_int_equal(tenant_do(&site.tenant, OP(lock, site.file)).error, 0);
    assert_int_equal(tenant_do(&site.tenant, OP(lock, site.file)).error, -ESTALE);
}

static void it_neither_hears_of_nor_keeps_an_orphan_outside(void **state)
{
    struct site site = build(state);
    struct rig *rig = site.rig;
    rig_close(rig, 1);
    rig_close(rig, 2);
    scene_do(rig, OP(unlink, site.sub, "file"));
    scene_do(rig, OP(unlink, site.other, "secret"));
    struct orphans *orphans = orphans_new(rig->master->api.sessions);
    struct txn *txn;
    assert_int_equal(store_begin_read(rig->master->api.store, &txn, NULL), 0);
    orphans_announce(orphans, txn);
    store_end(txn, NULL);

    struct poll_reply reply;
    struct op_reap unused;
    assert_int_equal(tenant_poll(&site.tenant, &reply), 0);
    assert_true(reply.events_count == 1 && reply.events->ino == site.file);
    orphans_list_unused(orphans, &rig->arena, &unused);
    assert_true(unused.inodes_count == 1 && unused.inodes[0] == site.secret);
    const struct poll_request greedy = {3,
                                        rig->master->api.term,
                                        .events = true,
                                        .received = site.tenant.received,
                                        .held = &site.secret,
                                        .held_count = 1};
    assert_int_equal(tenant_call(&site.tenant, api_session_poll, &greedy, &reply), 0);
    orphans_list_unused(orphans, &rig->arena, &unused);
    assert_int_equal(unused.inodes_count, 2);
    orphans_free(orphans);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(paths_resolve_only_by_way_of_the_subtrees_own_ancestors),
        RIG_TEST(the_subtree_is_its_own_parent),
        RIG_TEST(one_name_inside_is_enough),
        RIG_TEST(a_removed_file_stays_inside_after_its_directory_has_gone),
        RIG_TEST(the_trash_of_a_directory_that_had_the_same_path_is_not_shown),
        RIG_TEST(only_chunks_of_files_inside_are_located),
        RIG_TEST(it_sets_quotas_below_its_directory_and_not_on_it),
        RIG_TEST(a_directory_leaves_only_once_the_leases_below_it_have_gone),
        RIG_TEST(it_neither_hears_of_nor_keeps_an_orphan_outside),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
