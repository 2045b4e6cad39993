/* Modes, xattrs, ACLs, limits, and the metadata check itself. */
#include <linux/posix_acl.h>

#include "common/env/clock.h"
#include "common/wire/acl.h"
#include "master/fsck/check.h"
#include "master/store/chunks.h"
#include "master/store/entries.h"
#include "master/store/inodes.h"
#include "tests/unit/master/rig.h"

#define ENTRY(tag, permissions) tag, 0, permissions, 0, 7, 0, 0, 0
#define ACL(...)                                                                                   \
    ((struct bytes){(const uint8_t[]){2, 0, 0, 0, __VA_ARGS__},                                    \
                    4 + sizeof((uint8_t[]){__VA_ARGS__})})
#define NAMED_ACL(owner, mask, other)                                                              \
    ACL(ENTRY(ACL_USER_OBJ, owner), ENTRY(ACL_USER, 7), ENTRY(ACL_GROUP_OBJ, 5),                   \
        ENTRY(ACL_MASK, mask), ENTRY(ACL_OTHER, other))

static int set(struct rig *rig, uint64_t ino, const char *name, struct bytes value)
{
    return rig_do(rig, 1, OP(setxattr, ino, name, value)).error;
}

static void assert_access_acl(struct rig *rig, uint64_t ino, struct bytes expected)
{
    struct view view = rig_view(rig, api_xattrs, (struct view_request){.ino = ino});
    assert_string_equal(view.inodes->xattrs->name, ACL_ACCESS_XATTR);
    assert_int_equal(view.inodes->xattrs->value.length, expected.length);
    assert_memory_equal(view.inodes->xattrs->value.data, expected.data, expected.length);
}

static void the_mode_and_the_acl_follow_each_other(void **state)
{
    struct rig *rig = *state;
    uint64_t file = rig_create(rig, ROOT_INO, "f", S_IFREG | 02644);
    assert_int_equal(set(rig, file, ACL_ACCESS_XATTR, NAMED_ACL(7, 6, 1)), 0);
    assert_int_equal(rig_attr(rig, file).mode, S_IFREG | 02761);
    rig_do(rig, 1, OP(setattr, file, SET_MODE, 02420));
    assert_access_acl(rig, file, NAMED_ACL(4, 2, 0));

    struct bytes plain = ACL(ENTRY(ACL_USER_OBJ, 6), ENTRY(ACL_GROUP_OBJ, 4), ENTRY(ACL_OTHER, 0));
    rig_do(rig, 1, OP(setxattr, file, ACL_ACCESS_XATTR, plain, .drop_setgid = true));
    assert_int_equal(rig_attr(rig, file).mode, S_IFREG | 0640);
    assert_int_equal(rig_attr(rig, file).xattr_count, 0);
}

static void a_default_acl_is_inherited_in_place_of_the_umask(void **state)
{
    struct rig *rig = *state;
    rig_do(rig, 1, OP(setattr, ROOT_INO, SET_MODE | SET_GID, 02755, .gid = 9));
    uint64_t masked = rig_do(rig, 1, OP(create, ROOT_INO, "m", 0, S_IFREG | 0666, 077)).number;
    assert_int_equal(rig_attr(rig, masked).mode, S_IFREG | 0600);

    assert_int_equal(set(rig, ROOT_INO, ACL_DEFAULT_XATTR, NAMED_ACL(7, 7, 4)), 0);
    uint64_t file = rig_do(rig, 1, OP(create, ROOT_INO, "f", 0, S_IFREG | 0666, 077)).number;
    assert_int_equal(rig_attr(rig, file).mode, S_IFREG | 0664);
    assert_int_equal(rig_attr(rig, file).gid, 9);
    assert_access_acl(rig, file, NAMED_ACL(6, 6, 4));
    struct attr directory = rig_attr(rig, rig_create(rig, ROOT_INO, "d", S_IFDIR | 0777));
    assert_true(directory.mode == (S_IFDIR | 02774) && directory.xattr_count == 2);
    uint64_t link = rig_do(rig, 1, OP(create, ROOT_INO, "l", 0, S_IFLNK, .target = "f")).number;
    assert_int_equal(rig_attr(rig, link).xattr_count, 0);
    assert_int_equal(set(rig, file, ACL_DEFAULT_XATTR, NAMED_ACL(7, 7, 4)), -EACCES);
}

static void malformed_acls_are_refused(void **state)
{
    const struct bytes bad[] = {
        ACL(ENTRY(ACL_USER_OBJ, 7), ENTRY(ACL_GROUP_OBJ, 7)),
        ACL(ENTRY(ACL_GROUP_OBJ, 7), ENTRY(ACL_USER_OBJ, 7), ENTRY(ACL_OTHER, 7)),
        ACL(ENTRY(ACL_USER_OBJ, 7), ENTRY(ACL_USER, 7), ENTRY(ACL_GROUP_OBJ, 7),
            ENTRY(ACL_OTHER, 7)),
        NAMED_ACL(8, 7, 7),
        ACL(1, 0, 7),
        {(const uint8_t *)"x", 1},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(bad); i++)
        assert_int_equal(set(*state, ROOT_INO, ACL_ACCESS_XATTR, bad[i]), -EINVAL);
}

static void xattrs_have_the_limits_and_errors_of_linux(void **state)
{
    struct rig *rig = *state;
    const uint8_t *zeros = arena_alloc(&rig->arena, XATTR_VALUE_MAX + 1);
    const struct bytes largest = {zeros, XATTR_VALUE_MAX};
    assert_int_equal(set(rig, ROOT_INO, "user.a", (struct bytes){zeros, XATTR_VALUE_MAX + 1}),
                     -E2BIG);
    assert_int_equal(set(rig, ROOT_INO, arena_printf(&rig->arena, "user.%251d", 0), largest),
                     -ERANGE);
    assert_int_equal(set(rig, ROOT_INO, "other.a", largest), -EOPNOTSUPP);
    assert_int_equal(set(rig, rig_create(rig, ROOT_INO, "p", S_IFIFO), "user.a", largest), -EPERM);
    assert_int_equal(rig_do(rig, 1, OP(setxattr, ROOT_INO, "user.a", .remove = true)).error,
                     -ENODATA);
    assert_int_equal(rig_do(rig, 1, OP(setxattr, ROOT_INO, "user.a", .must_exist = true)).error,
                     -ENODATA);
    for (int i = 0; i < 16; i++)
        assert_int_equal(set(rig, ROOT_INO, arena_printf(&rig->arena, "user.%d", i), largest),
                         i < 15 ? 0 : -ENOSPC);
    assert_int_equal(rig_do(rig, 1, OP(setxattr, ROOT_INO, "user.0", .must_be_new = true)).error,
                     -EEXIST);
    assert_int_equal(rig_attr(rig, ROOT_INO).xattr_count, 15);
}

static void a_write_drops_setuid_and_capabilities(void **state)
{
    struct rig *rig = *state;
    uint64_t file = rig_create(rig, ROOT_INO, "f", S_IFREG | 06745);
    assert_int_equal(set(rig, file, "security.capability", (struct bytes){0}), 0);
    rig_do(rig, 1, OP(commit, file, .drop_privileges = true));
    assert_int_equal(rig_attr(rig, file).mode, S_IFREG | 02745);
    assert_int_equal(rig_attr(rig, file).xattr_count, 0);
}

static void times_are_kept_to_the_nanosecond_however_far_apart(void **state)
{
    struct rig *rig = *state;
    struct op op = OP(setattr, ROOT_INO, SET_ATIME | SET_MTIME, .atime = {INT64_MIN, 999999999},
                      .mtime = {INT64_MAX, 1});
    op.time = (struct timespec){-5, 7};
    rig_do(rig, 1, op);
    struct attr attr = rig_attr(rig, ROOT_INO);
    assert_int_equal(clock_compare(attr.atime, op.setattr->atime), 0);
    assert_int_equal(clock_compare(attr.mtime, op.setattr->mtime), 0);
    assert_int_equal(clock_compare(attr.ctime, op.time), 0);
}

static void names_links_and_sizes_have_limits(void **state)
{
    struct rig *rig = *state;
    struct arena *arena = &rig->arena;
    uint64_t file = rig_create(rig, ROOT_INO, arena_printf(arena, "%255d", 0), S_IFREG);
    assert_int_equal(
        rig_do(rig, 1, OP(link, file, ROOT_INO, arena_printf(arena, "%256d", 0))).error,
        -ENAMETOOLONG);
    assert_int_equal(rig_do(rig, 1, OP(link, file, ROOT_INO, "..")).error, -EINVAL);
    assert_int_equal(rig_do(rig, 1, OP(setattr, file, SET_SIZE, .size = FILE_SIZE_MAX)).error, 0);
    assert_int_equal(rig_do(rig, 1, OP(fallocate, file, FILE_SIZE_MAX, 1)).error, -EFBIG);

    struct change_reply reply;
    struct op ops[1000];
    for (int batch = 0; batch < 65; batch++) {
        for (size_t i = 0; i < G_N_ELEMENTS(ops); i++) {
            struct op_link link = {file, ROOT_INO, arena_printf(arena, "%d-%zu", batch, i)};
            ops[i] = (struct op){++rig->seq, .link = arena_copy(arena, &link, sizeof link)};
        }
        const struct change_request request = {1, ops[0].seq, true, false, ops, G_N_ELEMENTS(ops)};
        assert_int_equal(rig_call(rig, api_change, &request, arena, &reply), 0);
    }
    assert_int_equal(reply.results[998].error, 0);
    assert_int_equal(reply.results[999].error, -EMLINK);
}

static uint64_t faults_in(struct rig *rig, struct txn *txn)
{
    struct metadata_report report;
    check_metadata(txn, &rig->arena, &report);
    store_undo(txn);
    return report.faults;
}

static void the_check_notices_any_row_that_is_missing_or_wrong(void **state)
{
    struct rig *rig = *state;
    uint64_t directory = rig_create(rig, ROOT_INO, "d", S_IFDIR);
    uint64_t file = rig_create(rig, directory, "f", S_IFREG);
    uint64_t chunk = rig_allocate(rig, 1);
    rig_do(rig, 1, OP(commit, file, &(struct extent){0, 5, chunk, 0}, 1));
    rig_do(rig, 1, OP(link, file, ROOT_INO, "g"));
    rig_do(rig, 1, OP(lock, file, {.type = LOCK_TYPE_SHARED}));
    rig_do(rig, 1, OP(reserve_file, file, 1000));
    set(rig, file, "user.a", (struct bytes){0});
    rig_create(rig, ROOT_INO, "orphan", S_IFREG);
    rig_do(rig, 1, OP(unlink, ROOT_INO, "orphan"));

    struct txn *txn;
    assert_int_equal(store_begin_write(rig->master->api.store, &txn, NULL), 0);
    const enum table tables[] = {TABLE_INODES,        TABLE_ENTRIES,       TABLE_LINKS,
                                 TABLE_XATTRS,        TABLE_ORPHANS,       TABLE_EXTENTS,
                                 TABLE_CHUNK_EXTENTS, TABLE_CHUNKS,        TABLE_OPEN_CHUNKS,
                                 TABLE_LOCKS,         TABLE_SESSION_LOCKS, TABLE_LOG,
                                 TABLE_RESERVATIONS};
    for (size_t i = 0; i < G_N_ELEMENTS(tables); i++) {
        assert_true(store_count(txn, tables[i]) > 0);
        struct scan scan;
        for (scan_start(&scan, txn, tables[i], NULL, 0); scan_next(&scan);) {
            store_delete(txn, tables[i], &scan.key);
            assert_true(faults_in(rig, txn) > 0);
        }
    }
    struct chunk_row row;
    chunks_get(txn, chunk, &rig->arena, &row);
    row.live++;
    chunks_put(txn, chunk, &row);
    assert_int_equal(faults_in(rig, txn), 1);

    struct inode_row circle;
    inodes_peek(txn, directory, &rig->arena, &circle);
    entries_remove(txn, ROOT_INO, "d", &circle);
    entries_add(txn, directory, "d", &circle);
    inodes_put(txn, &circle, INODE_CHANGED);
    assert_true(faults_in(rig, txn) > 0);
    assert_int_equal(faults_in(rig, txn), 0);
    store_end(txn, NULL);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(the_mode_and_the_acl_follow_each_other),
        RIG_TEST(a_default_acl_is_inherited_in_place_of_the_umask),
        RIG_TEST(malformed_acls_are_refused),
        RIG_TEST(xattrs_have_the_limits_and_errors_of_linux),
        RIG_TEST(a_write_drops_setuid_and_capabilities),
        RIG_TEST(times_are_kept_to_the_nanosecond_however_far_apart),
        RIG_TEST(names_links_and_sizes_have_limits),
        RIG_TEST(the_check_notices_any_row_that_is_missing_or_wrong),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
