/* The store's rows against a plain model, and what a start makes of the files that a crash left. */
#include <dlfcn.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/slice.h"
#include "master/store/history_private.h"
#include "master/store/merged.h"
#include "rig.h"

enum {
    CLUSTER = 7,
    GROUPS = 4,
    MEMBERS = 120,
    VALUE_MOST = 9000
};

#define TABLE_USED TABLE_TAGS

/* The row (group, member) has `length - 1` bytes of `filler`, and is absent if `length` is 0. */
struct model {
    struct value {
        uint32_t length;
        uint8_t filler;
    } rows[GROUPS][MEMBERS];
};

static struct store *open_store(const char *folder)
{
    struct store *store = NULL;
    struct error error = {0};
    if (store_open(folder, CLUSTER, &store, &error) < 0)
        fail_msg("%s", error.message);
    return store;
}

static void put(struct txn *txn, struct model *model, size_t group, size_t member,
                struct value value)
{
    static _Thread_local uint8_t bytes[VALUE_MOST];
    if (value.length == 0) {
        assert_int_equal(rows_erase(txn, TABLE_USED, KEY(group, member)),
                         model->rows[group][member].length != 0);
    } else {
        memset(bytes, value.filler, value.length);
        rows_write(txn, TABLE_USED, KEY(group, member), (struct bytes){bytes, value.length - 1});
    }
    model->rows[group][member] = value;
}

static void assert_value(struct bytes packed, struct value value)
{
    assert_int_equal(packed.length + 1, value.length);
    if (packed.length)
        assert_true(packed.data[0] == value.filler &&
                    packed.data[packed.length - 1] == value.filler);
}

static void assert_rows(struct txn *txn, const struct model *model)
{
    uint64_t count = 0;
    for (size_t group = 0; group < GROUPS; group++) {
        struct scan scan;
        scan_start(&scan, txn, TABLE_USED, KEY(group), 1);
        for (size_t member = 0; member < MEMBERS; member++) {
            if (!model->rows[group][member].length)
                continue;
            assert_true(scan_next(&scan));
            assert_int_equal(key_number(&scan.key, 1), member);
            assert_value(scan.packed, model->rows[group][member]);
            count++;
        }
        assert_false(scan_next(&scan));
    }
    assert_int_equal(store_count(txn, TABLE_USED), count);
}

static void assert_store(struct store *store, const struct model *model)
{
    struct txn *txn = NULL;
    assert_int_equal(store_begin_read(store, &txn, NULL), 0);
    assert_rows(txn, model);
    assert_int_equal(store_end(txn, NULL), 0);
}

static size_t below(GRand *random, size_t end)
{
    return (size_t)g_rand_int_range(random, 0, (gint32)end);
}

static void probe(struct txn *txn, const struct model *model, size_t group, size_t member)
{
    const struct value *row = model->rows[group];
    struct bytes packed;
    assert_int_equal(rows_find(txn, TABLE_USED, KEY(group, member), &packed),
                     row[member].length > 0);
    if (row[member].length)
        assert_value(packed, row[member]);

    size_t expected = member;
    while (expected > 0 && !row[expected].length)
        expected--;
    while (expected < MEMBERS && !row[expected].length)
        expected++;
    struct scan scan;
    scan_start_before(&scan, txn, TABLE_USED, KEY(group, member), 1);
    assert_int_equal(scan_next(&scan), expected < MEMBERS);
    if (expected < MEMBERS)
        assert_int_equal(key_number(&scan.key, 1), expected);
}

static void change_at_random(struct txn *txn, struct model *model, GRand *random, size_t group)
{
    size_t length = below(random, 60) ? 1 + below(random, 40) : 1 + below(random, VALUE_MOST);
    struct value value = {below(random, 2) ? (uint32_t)length : 0, (uint8_t)below(random, 256)};
    put(txn, model, group, below(random, MEMBERS), value);
}

static void change_while_scanning(struct txn *txn, struct model *model, GRand *random, size_t group)
{
    struct scan scan;
    scan_start(&scan, txn, TABLE_USED, KEY(group), 1);
    for (size_t member = 0; member < MEMBERS; member++) {
        if (!model->rows[group][member].length)
            continue;
        assert_true(scan_next(&scan));
        assert_int_equal(key_number(&scan.key, 1), member);
        if (below(random, 4) == 0)
            change_at_random(txn, model, random, group);
    }
    assert_false(scan_next(&scan));
}

static void run_operation(struct txn *txn, struct model *model, GRand *random)
{
    struct model before = *model;
    store_begin_operation(txn, (struct timespec){0});
    for (size_t left = below(random, 150) ? below(random, 5) : 700; left > 0; left--) {
        change_at_random(txn, model, random, below(random, GROUPS));
        probe(txn, model, below(random, GROUPS), below(random, MEMBERS));
    }
    if (below(random, 10) == 0)
        change_while_scanning(txn, model, random, below(random, GROUPS));
    if (below(random, 6) == 0) {
        store_undo(txn);
        *model = before;
    }
}

/* The files as they are now: what a master that was killed would leave. */
static char *copy_folder(const char *folder)
{
    char *copy = rig_make_folder();
    static const char *const names[] = {"data.mdb", "redo"};
    for (size_t i = 0; i < G_N_ELEMENTS(names); i++) {
        g_autofree char *from = g_build_filename(folder, names[i], NULL);
        g_autofree char *to = g_build_filename(copy, names[i], NULL);
        g_autofree char *contents = NULL;
        gsize length = 0;
        assert_true(g_file_get_contents(from, &contents, &length, NULL));
        assert_true(g_file_set_contents_full(to, contents, (gssize)length, 0, 0600, NULL));
    }
    return copy;
}

static void rows_follow_the_model_through_folds_undoing_and_crashes(void **state)
{
    (void)state;
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    char *folder = rig_make_folder();
    struct store *store = open_store(folder);
    struct model model = {0}, held_model = {0};
    struct txn *held = NULL;
    for (size_t round = 1; round <= 1500; round++) {
        struct txn *txn = NULL;
        struct model draft = model;
        assert_int_equal(store_begin_write(store, &txn, NULL), 0);
        for (size_t left = 1 + below(random, 3); left > 0; left--)
            run_operation(txn, &draft, random);
        assert_rows(txn, &draft);
        assert_store(store, &model);
        bool keep = below(random, 10) != 0;
        assert_int_equal(keep ? store_commit(txn, NULL) : store_end(txn, NULL), 0);
        model = keep ? draft : model;

        if (held && (below(random, 30) == 0 || round % 100 == 0)) {
            assert_rows(held, &held_model);
            assert_int_equal(store_end(g_steal_pointer(&held), NULL), 0);
        } else if (!held && round % 100 != 0) {
            assert_int_equal(store_begin_read(store, &held, NULL), 0);
            held_model = model;
        }
        if (round % 100 == 0) {
            char *left = copy_folder(folder);
            store_close(store);
            rig_remove_folder(folder);
            store = open_store(folder = left);
            assert_store(store, &model);
        }
    }
    store_close(store);
    rig_remove_folder(folder);
}

static void commit_row(struct store *store, struct model *model, size_t member, uint32_t length)
{
    struct txn *txn = NULL;
    assert_int_equal(store_begin_write(store, &txn, NULL), 0);
    put(txn, model, 0, member, (struct value){length, 'x'});
    assert_int_equal(store_commit(txn, NULL), 0);
}

static void commit_folded(struct store *store, struct model *model, size_t member)
{
    struct txn *txn = NULL;
    assert_int_equal(store_begin_write(store, &txn, NULL), 0);
    merged_fold(txn);
    put(txn, model, 0, member, (struct value){10, 'x'});
    assert_int_equal(store_commit(txn, NULL), 0);
}

/* Its `redo` has a record in slice 1, and one in slices 2 to 4; `models` follow each. */
static char *crash_after_two_records(struct model models[2])
{
    char *folder = rig_make_folder();
    struct store *store = open_store(folder);
    models[0] = (struct model){0};
    commit_folded(store, &models[0], 0);
    commit_row(store, &models[0], 1, 10);
    models[1] = models[0];
    commit_row(store, &models[1], 2, VALUE_MOST);
    char *left = copy_folder(folder);
    store_close(store);
    rig_remove_folder(folder);
    return left;
}

static void spoil_slice(const char *folder, off_t slice)
{
    g_autofree char *path = g_build_filename(folder, "redo", NULL);
    int fd = open(path, O_WRONLY);
    assert_int_equal(pwrite(fd, "spoilt", 6, slice * SLICE_SIZE + 600), 6);
    close(fd);
}

static void a_torn_last_record_is_left_out_whole_and_for_good(void **state)
{
    (void)state;
    for (off_t slice = 2; slice <= 4; slice++) {
        struct model models[2];
        char *folder = crash_after_two_records(models);
        spoil_slice(folder, slice);
        struct store *store = open_store(folder);
        assert_store(store, &models[0]);
        commit_row(store, &models[0], 3, 10);
        commit_row(store, &models[0], 4, 10);
        char *again = copy_folder(folder);
        store_close(store);
        store = open_store(again);
        assert_store(store, &models[0]);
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

    char *newer = copy_folder(folder), *older = copy_folder(folder);
    struct store *store = open_store(newer);
    commit_row(store, &models[1], 3, 10);
    commit_row(store, &models[1], 4, 10);
    store_close(store);
    g_autofree char *from = g_build_filename(newer, "redo", NULL);
    g_autofree char *to = g_build_filename(older, "redo", NULL);
    assert_int_equal(rename(from, to), 0);
    assert_refused(older, "data.mdb is older than redo");
    assert_refused(newer, "redo is missing");
    g_autofree char *data = g_build_filename(older, "data.mdb", NULL);
    assert_int_equal(unlink(data), 0);
    assert_refused(older, "data.mdb is older than redo");

    spoil_slice(folder, 1);
    assert_refused(folder, "redo is damaged at slice 1");
    char *other = rig_make_folder();
    assert_int_equal(store_open(other, CLUSTER + 1, &store, NULL), 0);
    store_close(store);
    g_autofree char *foreign = g_build_filename(other, "redo", NULL);
    assert_int_equal(rename(foreign, redo), 0);
    rig_remove_folder(other);
    assert_refused(folder, "redo belongs to cluster");
    assert_int_equal(truncate(redo, 0) | truncate(redo, 1 << 20), 0);
    assert_refused(folder, "redo is damaged at slice 0");
    assert_int_equal(truncate(redo, SLICE_SIZE), 0);
    assert_refused(folder, "redo has the wrong size");
    assert_int_equal(truncate(redo, 0), 0);
    store = open_store(folder);
    assert_store(store, &first);
    store_close(store);
    rig_remove_folder(older);
    rig_remove_folder(newer);
    rig_remove_folder(folder);
}

static void a_store_with_a_table_of_a_newer_release_is_refused(void **state)
{
    (void)state;
    char *folder = rig_make_folder();
    store_close(open_store(folder));
    MDB_env *env;
    MDB_txn *txn;
    assert_int_equal(mdb_env_create(&env), 0);
    assert_int_equal(mdb_env_set_maxdbs(env, 1), 0);
    assert_int_equal(mdb_env_set_mapsize(env, 1 << 24), 0);
    assert_int_equal(mdb_env_open(env, folder, 0, 0600), 0);
    assert_int_equal(mdb_txn_begin(env, NULL, 0, &txn), 0);
    assert_int_equal(mdb_dbi_open(txn, "OF_THE_FUTURE", MDB_CREATE, &(MDB_dbi){0}), 0);
    assert_int_equal(mdb_txn_commit(txn), 0);
    mdb_env_close(env);
    assert_refused(folder, "written by a newer gfsfs");
    rig_remove_folder(folder);
}

static void a_row_of_a_newer_release_is_named_and_not_written_over(void **state)
{
    (void)state;
    static const uint8_t newer[] = {3, 1, 2, 3}; /* a quota_row has two fields */
    char *folder = rig_make_folder();
    struct store *store = open_store(folder);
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
    struct model model = {0};
    struct txn *txn = NULL;
    char *folder = rig_make_folder();
    struct store *store = open_store(folder);
    assert_int_equal(store_begin_write(store, &txn, NULL), 0);
    merged_fold(txn);
    assert_int_equal(mdb_drop(txn->lmdb, store->tables[TABLE_QUOTAS], true), 0);
    assert_int_equal(store_commit(txn, NULL), 0);
    for (size_t member = 0; member < 2; member++) {
        commit_row(store, &model, member, 10);
        char *left = copy_folder(folder);
        store_close(store);
        rig_remove_folder(folder);
        store = open_store(folder = left);
        assert_store(store, &model);
    }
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
        struct store *store = open_store(folder);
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

/* This takes the place of the C library's, for LMDB too. */
int fdatasync(int fd) // NOLINT(readability-inconsistent-declaration-parameter-name)
{
    flushes++;
    if (flushes_to_fail == 0)
        return (int)syscall(SYS_fdatasync, fd);
    flushes_to_fail--;
    errno = EIO;
    return -1;
}

static void a_small_commit_is_one_flush_and_goes_to_lmdb_if_that_fails(void **state)
{
    (void)state;
    struct model model = {0};
    char *folder = rig_make_folder();
    struct store *store = open_store(folder);
    commit_folded(store, &model, 0);
    flushes = 0;
    commit_row(store, &model, 1, 10);
    assert_int_equal(flushes, 1);
    flushes_to_fail = 1;
    commit_row(store, &model, 2, 10);
    assert_int_equal(flushes, 3);

    char *left = copy_folder(folder);
    store_close(store);
    spoil_slice(left, 2);
    store = open_store(left);
    assert_store(store, &model);
    store_close(store);
    rig_remove_folder(left);
    rig_remove_folder(folder);
}

static void a_commit_whose_fate_is_unknown_gets_no_answer(void **state)
{
    (void)state;
    char *folder = rig_make_folder();
    pid_t child = fork();
    if (child == 0) {
        struct model model = {0};
        struct store *store = open_store(folder);
        struct txn *txn = NULL;
        commit_row(store, &model, 0, 10);
        flushes_to_fail = INT_MAX;
        store_begin_write(store, &txn, NULL);
        put(txn, &model, 0, 1, (struct value){10, 'x'});
        store_commit(txn, NULL);
        _exit(0);
    }
    int status = 0;
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_true(WIFEXITED(status) && WEXITSTATUS(status) == 1);
    store_close(open_store(folder));
    rig_remove_folder(folder);
}

static struct overtaking {
    struct store *store;
    struct model model;
} * overtaking;

/* Lets a writer in between LMDB's beginning of one read and the store's. */
// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name)
int mdb_txn_begin(MDB_env *env, MDB_txn *parent, unsigned flags, MDB_txn **txn)
{
    __typeof__(mdb_txn_begin) *real;
    *(void **)&real = dlsym(RTLD_NEXT, "mdb_txn_begin");
    int status = real(env, parent, flags, txn);
    if (overtaking) {
        struct overtaking *writer = g_steal_pointer(&overtaking);
        commit_folded(writer->store, &writer->model, 1);
        commit_folded(writer->store, &writer->model, 0);
        commit_row(writer->store, &writer->model, 2, 10);
    }
    return status;
}

static void a_reader_that_commits_overtake_as_it_begins_starts_again(void **state)
{
    (void)state;
    char *folder = rig_make_folder();
    struct overtaking writer = {.store = open_store(folder)};
    commit_row(writer.store, &writer.model, 0, 20);
    overtaking = &writer;
    assert_store(writer.store, &writer.model);
    assert_null(overtaking);
    store_close(writer.store);
    rig_remove_folder(folder);
}

struct race {
    struct store *store;
    _Atomic uint64_t committed;
    uint64_t wrong;
};

enum {
    RACE_COMMITS = 600
};

/* Commit number n leaves exactly the row (0, n), and n in the header. */
static void *read_until_done(void *context)
{
    struct race *race = context;
    for (uint64_t least = 0; least < RACE_COMMITS; sched_yield()) {
        struct txn *txn;
        struct scan scan;
        least = race->committed;
        if (least == 0 || store_begin_read(race->store, &txn, NULL) < 0)
            continue;
        uint64_t seen = store_header(txn)->position;
        scan_start(&scan, txn, TABLE_USED, NULL, 0);
        race->wrong += seen < least || !scan_next(&scan) || key_number(&scan.key, 1) != seen ||
                       scan_next(&scan) || store_count(txn, TABLE_USED) != 1;
        store_end(txn, NULL);
    }
    return NULL;
}

static void a_reader_sees_one_instant_and_none_that_is_past(void **state)
{
    (void)state;
    static const uint8_t bulky[80 << 10]; /* more than one record holds */
    char *folder = rig_make_folder();
    struct race race = {.store = open_store(folder)};
    pthread_t reader;
    assert_int_equal(pthread_create(&reader, NULL, read_until_done, &race), 0);
    for (uint64_t number = 1; number <= RACE_COMMITS; number++) {
        struct txn *txn = NULL;
        assert_int_equal(store_begin_write(race.store, &txn, NULL), 0);
        rows_erase(txn, TABLE_USED, KEY(0, number - 1));
        rows_write(txn, TABLE_USED, KEY(0, number),
                   (struct bytes){bulky, number % 3 ? 1 : sizeof bulky});
        store_header(txn)->position = number;
        assert_int_equal(store_commit(txn, NULL), 0);
        race.committed = number;
    }
    pthread_join(reader, NULL);
    assert_int_equal(race.wrong, 0);
    store_close(race.store);
    rig_remove_folder(folder);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(rows_follow_the_model_through_folds_undoing_and_crashes),
        cmocka_unit_test(a_torn_last_record_is_left_out_whole_and_for_good),
        cmocka_unit_test(a_start_refuses_to_lose_changes_in_silence),
        cmocka_unit_test(a_store_with_a_table_of_a_newer_release_is_refused),
        cmocka_unit_test(a_row_of_a_newer_release_is_named_and_not_written_over),
        cmocka_unit_test(a_release_with_another_table_keeps_the_commits_from_before_a_crash),
        cmocka_unit_test(commits_on_a_full_disk_never_pile_up_past_the_room_for_them),
        cmocka_unit_test(a_reader_that_commits_overtake_as_it_begins_starts_again),
        cmocka_unit_test(a_small_commit_is_one_flush_and_goes_to_lmdb_if_that_fails),
        cmocka_unit_test(a_commit_whose_fate_is_unknown_gets_no_answer),
        cmocka_unit_test(a_reader_sees_one_instant_and_none_that_is_past),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
