/* The drafts of sessions, and what op_publish refuses. */
#include "master/store/inodes.h"
#include "rig.h"

static uint64_t begin_draft(struct rig *rig, uint64_t parent, const char *name)
{
    struct result result =
        rig_do(rig, 1, OP(create, parent, name, .mode = S_IFREG | 0644, .draft = true));
    assert_int_equal(result.error, 0);
    return result.number;
}

static uint64_t count_rows(struct rig *rig, enum table table)
{
    struct txn *txn;
    assert_int_equal(store_begin_read(rig->master->api.store, &txn, NULL), 0);
    uint64_t count = store_count(txn, table);
    store_end(txn, NULL);
    return count;
}

static void a_refused_publish_changes_nothing(void **state)
{
    struct rig *rig = *state;
    uint64_t file = rig_create(rig, ROOT_INO, "file", S_IFREG | 0644);
    uint64_t directory = rig_create(rig, ROOT_INO, "directory", S_IFDIR | 0755);
    rig_create(rig, ROOT_INO, "fifo", S_IFIFO | 0644);
    uint64_t draft = begin_draft(rig, ROOT_INO, "file");
    const struct {
        uint64_t session;
        struct op op;
        int code;
    } refusals[] = {
        {2, OP(publish, draft, ROOT_INO, .name = "new"), -ESTALE},
        {1, OP(publish, file, ROOT_INO, .name = "new"), -ESTALE},
        {1, OP(publish, draft, directory, .name = "new"), -EXDEV},
        {1, OP(publish, draft, ROOT_INO, .name = "a/b"), -EINVAL},
        {1, OP(publish, draft, ROOT_INO, .name = "file"), -EEXIST},
        {1, OP(publish, draft, ROOT_INO, "directory", .replace = true), -EISDIR},
        {1, OP(publish, draft, ROOT_INO, "directory", .append = true), -EISDIR},
        {1, OP(publish, draft, ROOT_INO, "fifo", .append = true), -EINVAL},
        {1, OP(publish, draft, ROOT_INO, "new", .sha256 = {(const uint8_t *)"x", 1}), -EINVAL},
        {1, OP(link, draft, ROOT_INO, "new"), -ENOENT},
        {1, OP(create, ROOT_INO, "new", .mode = S_IFDIR, .draft = true), -EISDIR},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(refusals); i++)
        assert_int_equal(rig_do(rig, refusals[i].session, refusals[i].op).error, refusals[i].code);
    assert_int_equal(rig_attr(rig, ROOT_INO).size, 3);
    assert_int_equal(rig_attr(rig, file).nlink, 1);

    assert_int_equal(rig_do(rig, 1, OP(publish, draft, ROOT_INO, "file", .replace = true)).error,
                     0);
    assert_int_equal(rig_attr(rig, draft).nlink, 1);
    assert_int_equal(rig_attr(rig, file).nlink, 0);
}

static void a_draft_outlives_the_master_but_not_its_session(void **state)
{
    struct rig *rig = *state;
    uint64_t dropped = begin_draft(rig, ROOT_INO, "dropped");
    begin_draft(rig, ROOT_INO, "left");
    assert_int_equal(rig_do(rig, 2, OP(drop_draft, dropped)).error, 0);
    assert_int_equal(count_rows(rig, TABLE_ORPHANS), 0);
    assert_int_equal(rig_do(rig, 1, OP(drop_draft, dropped)).error, 0);
    assert_int_equal(count_rows(rig, TABLE_ORPHANS), 1);

    rig_restart(rig);
    assert_int_equal(count_rows(rig, TABLE_DRAFTS), 1);
    rig_close(rig, 1);
    assert_int_equal(count_rows(rig, TABLE_DRAFTS), 0);
    assert_int_equal(count_rows(rig, TABLE_ORPHANS), 2);
}

static void a_draft_whose_directory_has_gone_gets_no_name(void **state)
{
    struct rig *rig = *state;
    uint64_t directory = rig_create(rig, ROOT_INO, "directory", S_IFDIR | 0755);
    uint64_t draft = begin_draft(rig, directory, "file");
    assert_int_equal(rig_do(rig, 1, OP(unlink, ROOT_INO, "directory", true)).error, 0);
    assert_int_equal(rig_do(rig, 1, OP(publish, draft, directory, .name = "file")).error, -ENOENT);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_refused_publish_changes_nothing),
        RIG_TEST(a_draft_outlives_the_master_but_not_its_session),
        RIG_TEST(a_draft_whose_directory_has_gone_gets_no_name),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
