/* Commits on a disk that fails or fills, and what a start makes of the files that a crash, or
 * another release, has left. */
#include <fcntl.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/wire/slice.h"
#include "master/store/tree/edit.h"
#include "master/store/unsettled.h"
#include "store_model.h"

/* Its `redo` has a record in slice 1, and one in slices 2 to 4; `models` follow each. */
static char *crash_after_two_records(struct model models[2])
{
    char *folder = rig_make_folder();
    struct store *store = store_model_open(folder);
    models[0] = (struct model){0};
    store_model_commit_folded(store, &models[0], 0);
    store_model_commit(store, &models[0], 1, 10);
    models[1] = models[0];
    store_model_commit(store, &models[1], 2, VALUE_MOST);
    char *left = store_model_copy_folder(folder);
    store_close(store);
    rig_remove_folder(folder);
    return left;
}

static void spoil_copy(const char *folder, off_t slice, off_t copy)
{
    g_autofree char *path = g_build_filename(folder, "redo", NULL);
    int fd = open(path, O_WRONLY);
    assert_int_equal(pwrite(fd, "spoilt", 6, (2 * slice + copy) * SLICE_SIZE + 600), 6);
    close(fd);
}

static void spoil_slice(const char *folder, off_t slice)
{
    spoil_copy(folder, slice, 0);
    spoil_copy(folder, slice, 1);
}

static void damage_to_one_copy_of_each_slice_loses_nothing(void **state)
{
    (void)state;
    struct model models[2];
    char *folder = crash_after_two_records(models);
    for (off_t slice = 0; slice <= 4; slice++)
        spoil_copy(folder, slice, slice % 2);
    struct store *store = store_model_open(folder);
    store_model_assert(store, &models[1]);
    store_model_commit(store, &models[1], 3, 10);
    store_close(store);

    /* The label has both its copies again. */
    spoil_copy(folder, 0, 1);
    store = store_model_open(folder);
    store_model_assert(store, &models[1]);
    store_close(store);
    rig_remove_folder(folder);
}

static void a_torn_last_record_is_left_out_whole_and_for_good(void **state)
{
    (void)state;
    for (off_t slice = 2; slice <= 4; slice++) {
        struct model models[2];
        char *folder = crash_after_two_records(models);
        spoil_slice(folder, slice);
        struct store *store = store_model_open(folder);
        store_model_assert(store, &models[0]);
        store_model_commit(store, &models[0], 3, 10);
        store_model_commit(store, &models[0], 4, 10);
        char *again = store_model_copy_folder(folder);
        store_close(store);
        store = store_model_open(again);
        store_model_assert(store, &models[0]);
        store_close(store);
        rig_remove_folder(again);
        rig_remove_folder(folder);
    }
}

static void assert_refused(const char *folder, const char *words)
{
    for (int tries = 0; tries < 2; tries++) {
        struct store *store;
        struct error error;
        assert_true(store_open(folder, CLUSTER, &store, &error) < 0);
        assert_non_null(strstr(error.message, words));
    }
}

static void a_start_refuses_to_lose_changes_in_silence(void **state)
{
    (void)state;
    struct model models[2], first = {.rows[0][0] = {10, 'x'}};
    char *folder = crash_after_two_records(models);
    g_autofree char *redo = g_build_filename(folder, "redo", NULL);

    char *newer = store_model_copy_folder(folder), *older = store_model_copy_folder(folder);
    struct store *store = store_model_open(newer);
    store_model_commit(store, &models[1], 3, 10);
    store_model_commit(store, &models[1], 4, 10);
    store_close(store);
    g_autofree char *from = g_build_filename(newer, "redo", NULL);
    g_autofree char *to = g_build_filename(older, "redo", NULL);
    assert_int_equal(rename(from, to), 0);
    assert_refused(older, "data.mdb is older than redo");
    assert_refused(newer, "redo is missing");
    g_autofree char *data = g_build_filename(older, "data.mdb", NULL);
    assert_int_equal(truncate(data, 0), 0);
    assert_refused(older, "data.mdb is missing or empty");
    assert_int_equal(unlink(data), 0);
    assert_refused(older, "data.mdb is missing or empty");

    spoil_slice(folder, 1);
    assert_refused(folder, "redo is damaged at slice 1");
    char *other = rig_make_folder();
    assert_int_equal(store_open(other, CLUSTER + 1, &store, NULL), 0);
    store_close(store);
    g_autofree char *foreign = g_build_filename(other, "redo", NULL);
    assert_int_equal(rename(foreign, redo), 0);
    rig_remove_folder(other);
    assert_refused(folder, "redo belongs to cluster");
    assert_int_equal(truncate(redo, 0) | truncate(redo, REDO_BYTES), 0);
    assert_refused(folder, "redo is damaged at slice 0");
    assert_int_equal(truncate(redo, SLICE_SIZE), 0);
    assert_refused(folder, "redo has the wrong size");
    assert_int_equal(truncate(redo, 0), 0);
    store = store_model_open(folder);
    store_model_assert(store, &first);
    store_close(store);
    rig_remove_folder(older);
    rig_remove_folder(newer);
    rig_remove_folder(folder);
}

/* Leaves data.mdb as a release with so many trees would, with every page as it is. */
static void rewrite_with_trees(const char *folder, unsigned trees)
{
    g_autofree char *path = g_build_filename(folder, "data.mdb", NULL);
    struct pager *pager = NULL;
    g_autoptr(GArray) none = g_array_new(false, false, sizeof(struct link));
    assert_int_equal(pager_open(path, CLUSTER, TREE_COUNT, 0, &pager, NULL), 0);
    pager->trees = trees;
    pager->latest->generation--;
    assert_int_equal(pager_commit(pager, pager->latest->roots, none, &(bool){false}), 0);
    pager_close(pager);
}

static void a_store_with_a_table_of_a_newer_release_is_refused(void **state)
{
    (void)state;
    char *folder = rig_make_folder();
    store_close(store_model_open(folder));
    rewrite_with_trees(folder, TREE_COUNT + 1);
    assert_refused(folder, "written by a newer gfsfs");
    rig_remove_folder(folder);
}

static void a_row_of_a_newer_release_is_named_and_not_written_over(void **state)
{
    (void)state;
    static const uint8_t newer[41] = {40, 1, 1}; /* more than its fields */
    char *folder = rig_make_folder();
    struct store *store = store_model_open(folder);
    struct txn *txn = NULL;
    assert_int_equal(store_begin_write(store, &txn, NULL), 0);
    rows_write(txn, TABLE_QUOTAS, KEY(9), (struct bytes){newer, sizeof newer});
    assert_int_equal(store_commit(txn, NULL), 0);

    struct quota_row row;
    struct error error;
    assert_int_equal(store_begin_write(store, &txn, NULL), 0);
    assert_false(store_get(txn, TABLE_QUOTAS, KEY(9), NULL, &row));
    store_put(txn, TABLE_QUOTAS, KEY(9), &row);
    assert_int_equal(store_commit(txn, &error), -EIO);
    assert_non_null(strstr(error.message, "written by a newer gfsfs: the row in QUOTAS at 9"));

    struct bytes packed;
    assert_int_equal(store_begin_read(store, &txn, NULL), 0);
    assert_true(rows_find(txn, TABLE_QUOTAS, KEY(9), &packed));
    assert_int_equal(packed.length, sizeof newer);
    store_end(txn, NULL);
    store_close(store);
    rig_remove_folder(folder);
}

static void a_release_with_another_table_keeps_the_commits_from_before_a_crash(void **state)
{
    (void)state;
    struct model models[2];
    char *folder = crash_after_two_records(models);
    rewrite_with_trees(folder, TREE_COUNT - 1);
    struct store *store = store_model_open(folder);
    store_model_assert(store, &models[1]);
    store_close(store);
    rig_remove_folder(folder);
}

static off_t disk_end = INT64_MAX;

/* As on a disk that others have filled. */
// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name)
int fallocate(int fd, int mode, off_t offset, off_t length)
{
    (void)fd;
    (void)mode;
    errno = ENOSPC;
    return offset + length > disk_end ? -1 : 0;
}

static off_t data_size(const char *folder)
{
    struct stat status;
    g_autofree char *path = g_build_filename(folder, "data.mdb", NULL);
    assert_int_equal(stat(path, &status), 0);
    return status.st_size;
}

static void commits_on_a_full_disk_never_pile_up_past_the_room_for_them(void **state)
{
    (void)state;
    enum {
        ROWS = 4000,
        STRIDE = 5, /* a page each */
        RESERVE = 256 << 10
    };
    static const uint8_t filler[800];
    for (off_t room = RESERVE; room <= 8 * (off_t)RESERVE; room *= 8) {
        struct txn *txn = NULL;
        char *folder = rig_make_folder();
        struct store *store = store_model_open(folder);
        assert_int_equal(store_begin_write(store, &txn, NULL), 0);
        for (uint64_t row = 0; row < ROWS; row++)
            rows_write(txn, TABLE_USED, KEY(row), (struct bytes){filler, sizeof filler});
        assert_int_equal(store_commit(txn, NULL), 0);

        disk_end = data_size(folder) + room;
        for (uint64_t row = 0; row < ROWS;) {
            assert_int_equal(store_begin_write(store, &txn, NULL), 0);
            store_keep_reserve(txn, RESERVE);
            for (int i = 0; i < 8; i++, row += STRIDE)
                assert_true(rows_erase(txn, TABLE_USED, KEY(row)));
            assert_int_equal(store_commit(txn, NULL), 0);
        }
        store_close(store);
        assert_true(data_size(folder) <= disk_end);
        disk_end = INT64_MAX;
        rig_remove_folder(folder);
    }
}

static _Atomic int flushes, flushes_to_fail;

/* This takes the place of the C library's. */
int fdatasync(int fd) // NOLINT(readability-inconsistent-declaration-parameter-name)
{
    flushes++;
    if (flushes_to_fail == 0)
        return (int)syscall(SYS_fdatasync, fd);
    flushes_to_fail--;
    errno = EIO;
    return -1;
}

static void a_small_commit_is_one_flush_and_goes_to_the_trees_if_that_fails(void **state)
{
    (void)state;
    struct model model = {0};
    char *folder = rig_make_folder();
    struct store *store = store_model_open(folder);
    store_model_commit_folded(store, &model, 0);
    flushes = 0;
    store_model_commit(store, &model, 1, 10);
    assert_int_equal(flushes, 1);
    flushes_to_fail = 1;
    store_model_commit(store, &model, 2, 10);
    assert_int_equal(flushes, 4);

    char *left = store_model_copy_folder(folder);
    store_close(store);
    spoil_slice(left, 2);
    store = store_model_open(left);
    store_model_assert(store, &model);
    store_close(store);
    rig_remove_folder(left);
    rig_remove_folder(folder);
}

static struct txn *prepare(struct store *store, struct model *model, size_t member)
{
    struct txn *txn = NULL;
    assert_int_equal(store_begin_write(store, &txn, NULL), 0);
    store_model_put(txn, model, 0, member, (struct value){10, 'x'});
    store_prepare(txn);
    return txn;
}

static struct store *crash_and_open(struct store *store, char **folder)
{
    char *left = store_model_copy_folder(*folder);
    store_close(store);
    rig_remove_folder(*folder);
    return store_model_open(*folder = left);
}

static void the_last_prepared_commit_stays_unseen_until_it_is_settled(void **state)
{
    (void)state;
    for (int keep = 0; keep < 2; keep++) {
        struct model models[2] = {0};
        char *folder = rig_make_folder();
        struct store *store = store_model_open(folder);
        store_model_commit_folded(store, &models[0], 0);
        struct txn *txn = prepare(store, &models[0], 1);
        flushes = 0;
        assert_int_equal(store_commit(txn, NULL), 0);
        assert_int_equal(flushes, 0);
        models[1] = models[0];
        assert_int_equal(store_commit(prepare(store, &models[1], 2), NULL), 0);

        store_close(crash_and_open(store, &folder));
        store = store_model_open(folder);
        assert_true(unsettled_exists(store));
        assert_int_equal(unsettled_preview(store, &txn, NULL), 0);
        store_model_assert_rows(txn, &models[1]);
        store_end(txn, NULL);
        store_model_assert(store, &models[0]);

        (keep ? unsettled_keep : unsettled_drop)(store);
        store_model_commit(store, &models[keep], 3, 10);
        store = crash_and_open(store, &folder);
        assert_false(unsettled_exists(store));
        store_model_assert(store, &models[keep]);
        store_close(store);
        rig_remove_folder(folder);
    }
}

static void a_prepared_commit_that_is_abandoned_never_counts(void **state)
{
    (void)state;
    for (int failures = 0; failures < 2; failures++) {
        struct model model = {0}, abandoned = {0};
        char *folder = rig_make_folder();
        struct store *store = store_model_open(folder);
        store_model_commit_folded(store, &model, 0);
        flushes_to_fail = failures;
        store_end(prepare(store, &abandoned, 1), NULL);
        store_model_commit(store, &model, 2, 10);
        store = crash_and_open(store, &folder);
        assert_false(unsettled_exists(store));
        store_model_assert(store, &model);
        store_close(store);
        rig_remove_folder(folder);
    }
}

static void a_commit_whose_fate_is_unknown_gets_no_answer(void **state)
{
    (void)state;
    char *folder = rig_make_folder();
    pid_t child = fork();
    if (child == 0) {
        struct model model = {0};
        struct store *store = store_model_open(folder);
        struct txn *txn = NULL;
        store_model_commit(store, &model, 0, 10);
        flushes_to_fail = INT_MAX;
        store_begin_write(store, &txn, NULL);
        store_model_put(txn, &model, 0, 1, (struct value){10, 'x'});
        store_commit(txn, NULL);
        _exit(0);
    }
    int status = 0;
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_true(WIFEXITED(status) && WEXITSTATUS(status) == 1);
    store_close(store_model_open(folder));
    rig_remove_folder(folder);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(damage_to_one_copy_of_each_slice_loses_nothing),
        cmocka_unit_test(a_torn_last_record_is_left_out_whole_and_for_good),
        cmocka_unit_test(a_start_refuses_to_lose_changes_in_silence),
        cmocka_unit_test(a_store_with_a_table_of_a_newer_release_is_refused),
        cmocka_unit_test(a_row_of_a_newer_release_is_named_and_not_written_over),
        cmocka_unit_test(a_release_with_another_table_keeps_the_commits_from_before_a_crash),
        cmocka_unit_test(commits_on_a_full_disk_never_pile_up_past_the_room_for_them),
        cmocka_unit_test(a_small_commit_is_one_flush_and_goes_to_the_trees_if_that_fails),
        cmocka_unit_test(the_last_prepared_commit_stays_unseen_until_it_is_settled),
        cmocka_unit_test(a_prepared_commit_that_is_abandoned_never_counts),
        cmocka_unit_test(a_commit_whose_fate_is_unknown_gets_no_answer),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
