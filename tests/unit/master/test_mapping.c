/* What the master lets a token do that maps all users, or root. */
#include <linux/posix_acl.h>

#include "common/wire/acl.h"
#include "tests/unit/master/tenant.h"

enum {
    OWN = TENANT_UID,
    BOB = 1002,
    STAFF = 50,
};

/* Directories, and in each the same files. */
struct folder {
    uint64_t ino, own, bobs, roots;
};

struct site {
    struct folder open, sticky, shut, listable, bobs;
    uint64_t private, staffs, program, setuid, by_acl, inherits;
};

static struct folder make_folder(struct rig *rig, const char *name, uint32_t mode, uint32_t uid)
{
    uint64_t ino = scene_make(rig, ROOT_INO, name, S_IFDIR | mode, uid, uid);
    scene_make(rig, ino, "dir", S_IFDIR | 0755, 0, 0);
    return (struct folder){ino, scene_make(rig, ino, "own", S_IFREG | 0444, OWN, STAFF),
                           scene_make(rig, ino, "bobs", S_IFREG | 0644, BOB, BOB),
                           scene_make(rig, ino, "roots", S_IFREG | 0644, 0, 0)};
}

static struct bytes acl_for_the_user(void)
{
    static const uint8_t acl[] = {
        2,         0,   0,   0,   ACL_USER_OBJ, 0,        6,   0,  255,           255, 255, 255,
        ACL_USER,  0,   6,   0,   OWN & 255,    OWN >> 8, 0,   0,  ACL_GROUP_OBJ, 0,   0,   0,
        255,       255, 255, 255, ACL_MASK,     0,        6,   0,  255,           255, 255, 255,
        ACL_OTHER, 0,   0,   0,   255,          255,      255, 255};
    return (struct bytes){acl, sizeof acl};
}

static struct site build(struct rig *rig)
{
    scene_do(rig, OP(setattr, ROOT_INO, SET_UID | SET_GID | SET_MODE, 0755));
    struct site site = {.open = make_folder(rig, "open", 0777, 0),
                        .sticky = make_folder(rig, "sticky", 01777, 0),
                        .shut = make_folder(rig, "shut", 0700, 0),
                        .listable = make_folder(rig, "listable", 0744, 0),
                        .bobs = make_folder(rig, "bobs", 0700, BOB)};
    uint64_t in = site.open.ino;
    site.private = scene_make(rig, in, "private", S_IFREG | 0640, 0, 0);
    site.staffs = scene_make(rig, in, "staffs", S_IFREG | 0640, 0, STAFF);
    site.program = scene_make(rig, in, "program", S_IFREG | 0711, 0, 0);
    site.setuid = scene_make(rig, in, "setuid", S_IFREG | 04777, 0, 0);
    site.by_acl = scene_make(rig, in, "by_acl", S_IFREG | 0600, 0, 0);
    site.inherits = scene_make(rig, in, "inherits", S_IFDIR | 02777, 0, 0);
    scene_do(rig, OP(setxattr, site.by_acl, ACL_ACCESS_XATTR, acl_for_the_user()));
    return site;
}

static struct tenant open_mapped(struct rig *rig, enum uid_mapping mapping)
{
    return tenant_open(
        rig, 3 + mapping,
        (struct principal){.role = ROLE_ADMIN, .subtree = ROOT_INO, .mapping = mapping});
}

static void run_operations(struct rig *rig, enum uid_mapping mapping)
{
    const struct site s = build(rig);
    struct tenant tenant = open_mapped(rig, mapping);
    const struct bytes acl = acl_for_the_user();
    const struct file_lock exclusive = {.type = LOCK_TYPE_EXCLUSIVE};
    const struct {
        struct op op;
        int all, root; /* the errno with each mapping */
    } cases[] = {
        {OP(create, ROOT_INO, "new", .mode = S_IFREG), EACCES, EACCES},
        {OP(create, ROOT_INO, "open", .mode = S_IFDIR), EEXIST, EEXIST},
        {OP(create, s.shut.ino, "own", .mode = S_IFREG), EACCES, EACCES},
        {OP(create, s.bobs.ino, "new", .mode = S_IFREG), EACCES, 0},
        {OP(create, s.open.ino, "disk", .mode = S_IFBLK), EPERM, EPERM},
        {OP(create, s.open.ino, "pipe", .mode = S_IFIFO), 0, 0},
        {OP(link, s.open.roots, s.open.ino, "l1"), EPERM, EPERM},
        {OP(link, s.open.bobs, s.open.ino, "l2"), EPERM, 0},
        {OP(link, s.setuid, s.open.ino, "l3"), EPERM, EPERM},
        {OP(link, s.open.own, ROOT_INO, "l4"), EACCES, EACCES},
        {OP(link, s.shut.own, s.open.ino, "l5"), ESTALE, ESTALE},
        {OP(link, s.by_acl, s.open.ino, "l6"), 0, 0},
        {OP(rename, s.open.ino, "dir", s.sticky.ino, "moved"), EACCES, EACCES},
        {OP(rename, s.open.ino, "dir", s.open.ino, "moved"), 0, 0},
        {OP(rename, s.open.ino, "own", s.sticky.ino, "roots"), EPERM, EPERM},
        {OP(rename, s.open.ino, "own", ROOT_INO, "own"), EACCES, EACCES},
        {OP(unlink, s.sticky.ino, "roots"), EPERM, EPERM},
        {OP(unlink, s.sticky.ino, "bobs"), EPERM, 0},
        {OP(unlink, s.sticky.ino, "own"), 0, 0},
        {OP(unlink, ROOT_INO, "open", true), EACCES, EACCES},
        {OP(setattr, s.open.own, SET_UID, .uid = BOB), EPERM, EPERM},
        {OP(setattr, s.open.own, SET_GID, .gid = 0), EPERM, EPERM},
        {OP(setattr, s.open.own, SET_GID, .gid = BOB), EPERM, 0},
        {OP(setattr, s.open.own, SET_UID | SET_GID, .uid = OWN, .gid = TENANT_GID), 0, 0},
        {OP(setattr, s.open.own, SET_SIZE, .size = 9), 0, 0},
        {OP(setattr, s.open.roots, SET_MODE, 0666), EPERM, EPERM},
        {OP(setattr, s.open.bobs, SET_MODE, 0644), EPERM, 0},
        {OP(setattr, s.open.roots, SET_SIZE), EACCES, EACCES},
        {OP(setattr, s.open.roots, SET_MTIME), EACCES, EACCES},
        {OP(setattr, s.setuid, SET_MODE, 06777), EPERM, EPERM},
        {OP(setattr, s.setuid, SET_MODE, 0777), 0, 0},
        {OP(setxattr, s.open.own, "trusted.x"), EPERM, EPERM},
        {OP(setxattr, s.open.own, "security.capability"), EPERM, EPERM},
        {OP(setxattr, s.open.bobs, "user.x"), EACCES, 0},
        {OP(setxattr, s.sticky.ino, "user.x"), EPERM, EPERM},
        {OP(setxattr, s.by_acl, "user.x"), 0, 0},
        {OP(setxattr, s.by_acl, ACL_ACCESS_XATTR, acl), EPERM, EPERM},
        {OP(setxattr, s.open.own, ACL_ACCESS_XATTR, acl), 0, 0},
        {OP(commit, s.open.roots), EACCES, EACCES},
        {OP(commit, s.open.bobs), EACCES, 0},
        {OP(commit, s.by_acl), 0, 0},
        {OP(fallocate, s.open.roots, 0, 1), EACCES, EACCES},
        {OP(clone, s.private, 0, s.open.own, 0, 1), EACCES, EACCES},
        {OP(clone, s.open.own, 0, s.open.roots, 0, 1), EACCES, EACCES},
        {OP(clone, s.staffs, 0, s.open.own, 0, 1), EACCES, 0},
        {OP(lock, s.open.roots, exclusive), EACCES, EACCES},
        {OP(lock, s.private, {.flock = true, .type = LOCK_TYPE_SHARED}), EACCES, EACCES},
        {OP(lock, s.open.roots, {.flock = true, .type = LOCK_TYPE_EXCLUSIVE}), 0, 0},
        {OP(reserve_file, s.open.roots, 1), EACCES, EACCES},
        {OP(take_snapshot, s.open.ino, "s"), EPERM, EPERM},
        {OP(take_snapshot, s.bobs.ino, "s"), EPERM, 0},
        {OP(set_policy, s.open.roots, 1), EPERM, EPERM},
        {OP(set_policy, s.open.own, 1), 0, 0},
        {OP(set_quota, s.open.ino), EPERM, EPERM},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        struct result result = tenant_do(&tenant, cases[i].op);
        if (-result.error != (mapping == MAP_ALL ? cases[i].all : cases[i].root))
            fail_msg("case %zu gave %d: %s", i, result.error, result.message);
    }
}

static void with_all_mapped_changes_take_that_users_permissions(void **state)
{
    run_operations(*state, MAP_ALL);
}

static void with_root_mapped_what_only_root_could_change_is_refused(void **state)
{
    run_operations(*state, MAP_ROOT);
}

static void views_take_permissions_also_on_the_way_down(void **state)
{
    struct rig *rig = *state;
    const struct site s = build(rig);
    const struct {
        api_handler *handler;
        uint64_t ino;
        int all, root;
    } cases[] = {
        {api_getattr, s.shut.ino, 0, 0},
        {api_getattr, s.shut.own, ESTALE, ESTALE},
        {api_getattr, s.bobs.roots, ESTALE, 0},
        {api_list, s.shut.ino, EACCES, EACCES},
        {api_list, s.listable.ino, 0, 0},
        {api_lookup, s.listable.ino, EACCES, EACCES},
        {api_extents, s.private, EACCES, EACCES},
        {api_extents, s.staffs, EACCES, 0},
        {api_extents, s.by_acl, 0, 0},
        {api_extents, s.program, 0, 0},
    };
    scene_fill(rig, s.private);
    scene_do(rig, OP(setxattr, s.private, "user.x"));
    scene_do(rig, OP(setxattr, s.open.own, "trusted.x"));
    for (enum uid_mapping mapping = MAP_ROOT; mapping <= MAP_ALL; mapping++) {
        struct tenant tenant = open_mapped(rig, mapping);
        struct view view;
        for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
            const struct view_request request = {.ino = cases[i].ino, .name = "own", .plus = true};
            int code = tenant_call(&tenant, cases[i].handler, &request, &view);
            if (-code != (mapping == MAP_ALL ? cases[i].all : cases[i].root))
                fail_msg("case %zu gave %d", i, code);
            assert_true(code != 0 || view.inodes_count == 1);
        }
        assert_int_equal(
            tenant_call(&tenant, api_resolve, &(struct resolve_request){0, "/shut/own"}, &view),
            -EACCES);
        view = tenant_view(&tenant, api_xattrs, s.private);
        assert_int_equal(
            view.inodes->extents_count + view.inodes->xattrs_count + view.map.chunks_count, 0);
        assert_int_equal(tenant_view(&tenant, api_xattrs, s.open.own).inodes->xattrs_count, 0);
        assert_false(tenant_view(&tenant, api_acquire, s.open.roots).inodes->lease &
                     LEASE_EXCLUSIVE);
    }
}

static struct attr create(struct tenant *tenant, uint64_t parent, uint32_t uid, uint32_t gid)
{
    const char *name = arena_printf(&tenant->rig->arena, "%d", (int)tenant->rig->seq);
    const struct op op = OP(create, parent, name, .mode = S_IFREG | 06755, .uid = uid, .gid = gid);
    return rig_attr(tenant->rig, tenant_do(tenant, op).number);
}

static void nothing_new_belongs_to_root_or_runs_as_root(void **state)
{
    struct rig *rig = *state;
    const struct site s = build(rig);
    for (enum uid_mapping mapping = MAP_ROOT; mapping <= MAP_ALL; mapping++) {
        struct tenant tenant = open_mapped(rig, mapping);
        struct attr attr = create(&tenant, s.open.ino, 0, STAFF);
        assert_true(attr.uid == OWN && attr.gid == TENANT_GID);
        attr = create(&tenant, s.open.ino, BOB, 0);
        assert_true(attr.uid == (mapping == MAP_ALL ? OWN : BOB) && attr.gid == TENANT_GID);
        attr = create(&tenant, s.inherits, 0, 0);
        assert_true(attr.gid == 0 && !(attr.mode & S_ISGID));
        assert_int_equal(tenant_do(&tenant, OP(setattr, attr.ino, SET_MODE, 02755)).error, 0);
        assert_false(rig_attr(rig, attr.ino).mode & S_ISGID);
        scene_do(rig, OP(setattr, s.setuid, SET_MODE, 04777));
        assert_int_equal(tenant_do(&tenant, OP(commit, s.setuid)).error, 0);
        assert_false(rig_attr(rig, s.setuid).mode & S_ISUID);
    }
}

static void a_draft_replaces_and_appends_only_where_its_user_could(void **state)
{
    struct rig *rig = *state;
    const struct site s = build(rig);
    struct tenant tenant = open_mapped(rig, MAP_ALL);
    uint64_t in = s.sticky.ino;
    uint64_t draft =
        tenant_do(&tenant, OP(create, in, "roots", .mode = S_IFREG, .draft = true)).number;
    assert_int_equal(tenant_do(&tenant, OP(publish, draft, in, "roots", .replace = true)).error,
                     -EPERM);
    assert_int_equal(tenant_do(&tenant, OP(publish, draft, in, "roots", .append = true)).error,
                     -EACCES);
    assert_int_equal(tenant_do(&tenant, OP(publish, draft, in, "own", .replace = true)).error, 0);
    draft = tenant_do(&tenant, OP(create, ROOT_INO, "open", .mode = S_IFREG, .draft = true)).number;
    assert_int_equal(tenant_do(&tenant, OP(publish, draft, ROOT_INO, "new")).error, -EACCES);
}

static uint64_t size_at(struct rig *rig, const char *path)
{
    struct view view = {0};
    int code = rig_call(rig, api_resolve, &(struct resolve_request){0, path}, &rig->arena, &view);
    return code == 0 ? view.inodes->attr.size : UINT64_MAX;
}

static void a_restore_passes_over_what_its_user_could_not_do_by_hand(void **state)
{
    struct rig *rig = *state;
    const struct site s = build(rig);
    scene_do(rig, OP(setattr, ROOT_INO, SET_UID, .uid = OWN));
    scene_do(rig, OP(take_snapshot, ROOT_INO, "s"));
    scene_do(rig, OP(unlink, s.open.ino, "setuid"));
    scene_do(rig, OP(setattr, s.open.own, SET_SIZE, .size = 1));
    scene_do(rig, OP(setattr, s.shut.own, SET_SIZE, .size = 1));
    scene_do(rig, OP(setattr, s.inherits, SET_MODE, 0755));
    scene_make(rig, s.open.ino, "new", S_IFREG, 0, 0);
    scene_make(rig, s.sticky.ino, "new", S_IFREG, 0, 0);
    struct tenant tenant = open_mapped(rig, MAP_ALL);
    struct restore_progress progress = {0};
    const struct snapshot_request request = {ROOT_INO, .name = "s", .id = 1};
    while (!progress.done)
        assert_int_equal(tenant_call(&tenant, api_snapshot_restore, &request, &progress), 0);
    assert_true(progress.restored == 1 && progress.removed == 1 && progress.refused > 0);
    assert_int_equal(size_at(rig, "/open/own"), 0);
    assert_int_equal(size_at(rig, "/open/new"), UINT64_MAX);
    assert_int_equal(size_at(rig, "/open/setuid"), UINT64_MAX);
    assert_int_equal(size_at(rig, "/shut/own"), 1);
    assert_int_equal(size_at(rig, "/sticky/new"), 0);
    assert_int_equal(rig_attr(rig, s.inherits).mode, S_IFDIR | 0755);
}

static void a_restore_narrowed_to_its_directory_stays_in_its_tokens_subtree(void **state)
{
    struct rig *rig = *state;
    uint64_t subtree = scene_make(rig, ROOT_INO, "subtree", S_IFDIR | 0755, 0, 0);
    uint64_t home = scene_make(rig, ROOT_INO, "home", S_IFDIR | 0755, OWN, OWN);
    scene_do(rig, OP(take_snapshot, home, "s"));
    scene_do(rig, OP(add_token, 77, {.role = ROLE_WRITE, .subtree = subtree, .name = ""}));
    struct tenant tenant = tenant_open(
        rig, 77, (struct principal){.role = ROLE_WRITE, .subtree = home, .mapping = MAP_ALL});
    assert_int_equal(tenant_do(&tenant, OP(start_restore, home, "s", 1)).error, -ESTALE);
    scene_do(rig, OP(rename, ROOT_INO, "home", subtree, "home"));
    assert_int_equal(tenant_do(&tenant, OP(start_restore, home, "s", 1)).error, 0);
}

static void the_actor_of_a_command_is_mapped_and_is_never_an_admin(void **state)
{
    struct rig *rig = *state;
    const struct site s = build(rig);
    scene_do(rig, OP(setattr, ROOT_INO, SET_UID, .uid = OWN));
    scene_do(rig, OP(set_trash_time, 1000));
    scene_do(rig, OP(unlink, s.open.ino, "own"));
    scene_do(rig, OP(unlink, s.open.ino, "roots"));
    scene_do(rig, OP(unlink, s.open.ino, "bobs"));
    for (enum uid_mapping mapping = MAP_ROOT; mapping <= MAP_ALL; mapping++) {
        struct tenant tenant = open_mapped(rig, mapping);
        struct trash_page trash = {0};
        assert_int_equal(tenant_call(&tenant, api_trash_list,
                                     &(struct path_request){ROOT_INO, .path = ""}, &trash),
                         0);
        assert_true(trash.items_count == 1 && trash.items->uid == OWN);
        struct find_page found = {0};
        const struct find_request find = {ROOT_INO, .name = "roots", .type = "", .mime = ""};
        assert_int_equal(tenant_call(&tenant, api_find, &find, &found), 0);
        assert_int_equal(found.matches_count, 1);
        assert_string_equal(found.matches->path, "sticky/roots");
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(with_all_mapped_changes_take_that_users_permissions),
        RIG_TEST(with_root_mapped_what_only_root_could_change_is_refused),
        RIG_TEST(views_take_permissions_also_on_the_way_down),
        RIG_TEST(nothing_new_belongs_to_root_or_runs_as_root),
        RIG_TEST(a_draft_replaces_and_appends_only_where_its_user_could),
        RIG_TEST(a_restore_passes_over_what_its_user_could_not_do_by_hand),
        RIG_TEST(a_restore_narrowed_to_its_directory_stays_in_its_tokens_subtree),
        RIG_TEST(the_actor_of_a_command_is_mapped_and_is_never_an_admin),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
