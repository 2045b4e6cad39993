/* A store of format 1 serves as the model says while it is converted, and through crashes. */
#include <unistd.h>

#include "master/store/conversion.h"
#include "master/store/health.h"
#include "master/store/scrub.h"
#include "store_model.h"

static bool has_file(const char *folder, const char *name)
{
    g_autofree char *path = g_build_filename(folder, name, NULL);
    return access(path, F_OK) == 0;
}

static void change_and_probe(struct store *store, struct model *model, GRand *random)
{
    struct txn *txn = NULL;
    assert_int_equal(store_begin_write(store, &txn, NULL), 0);
    if (g_rand_boolean(random))
        merged_fold(txn);
    for (int i = 0; i < 20; i++) {
        const struct value value = {g_rand_boolean(random) ? 30 : 0, (uint8_t)i};
        store_model_put(txn, model, g_rand_int(random) % GROUPS, g_rand_int(random) % MEMBERS,
                        value);
        store_model_probe(txn, model, g_rand_int(random) % GROUPS, g_rand_int(random) % MEMBERS);
    }
    assert_int_equal(store_count(txn, TABLE_LINKS), FILLERS);
    assert_int_equal(store_commit(txn, NULL), 0);
    store_model_assert(store, model);
}

static void rows_follow_the_model_at_every_step_and_after_a_crash_there(void **state)
{
    (void)state;
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    struct model model;
    char *folder = store_model_make_format1(&model, random, VALUE_MOST);
    struct store *store = store_model_open(folder);
    size_t steps = 0;
    for (; has_file(folder, FORMAT1_FILE); steps++) {
        for (int i = 0; i < 4; i++)
            change_and_probe(store, &model, random);
        char *left = store_model_copy_folder(folder);
        store_close(store);
        rig_remove_folder(folder);
        store = store_model_open(folder = left);

        struct txn *reader = NULL;
        assert_int_equal(store_begin_read(store, &reader, NULL), 0);
        assert_int_equal(store_model_convert(store, NULL), 0);
        store_model_assert_rows(reader, &model);
        assert_int_equal(store_end(reader, NULL), 0);
    }
    assert_true(steps >= 4);
    assert_int_equal(store->version->roots[TREE_SUPERSEDED].rows, 0);
    change_and_probe(store, &model, random);
    store_close(store);
    rig_remove_folder(folder);
}

static void an_old_file_that_has_lost_rows_is_kept(void **state)
{
    (void)state;
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    struct model model;
    char *folder = store_model_make_format1(&model, random, VALUE_MOST);
    g_autofree char *path = g_build_filename(folder, "data.mdb", NULL);
    g_autofree char *bytes = NULL;
    gsize length;
    assert_true(g_file_get_contents(path, &bytes, &length, NULL));
    /* In LMDB, a key follows its length. This one now sorts far behind its neighbours. */
    char *key = memmem(bytes, length, "\3\0\2\x0b\xb8", 5);
    assert_non_null(key);
    key[3] = 0x7b;
    assert_true(g_file_set_contents(path, bytes, (gssize)length, NULL));

    struct store *store = store_model_open(folder);
    struct error error;
    while (store_model_convert(store, &error) == 0)
        assert_true(has_file(folder, FORMAT1_FILE));
    assert_non_null(strstr(error.message, "format1.mdb has lost rows of LINKS"));
    for (struct scrub scrub = {0}; scrub_step(store, &scrub);)
        continue;
    assert_int_equal(health_check_intact(store, NULL), -E_DAMAGED);
    change_and_probe(store, &model, random);
    store_close(store);
    rig_remove_folder(folder);
}

static void spoil(GString *file, GRand *random, int kind)
{
    size_t page = PAGE_BYTES * (g_rand_int(random) % (file->len / PAGE_BYTES));
    if (kind == 0)
        g_string_truncate(file, page + PAGE_BYTES / 2);
    else if (kind == 1)
        memset(file->str + page, 0, PAGE_BYTES);
    for (int i = 0; kind > 1 && i < 20; i++) /* in the page's head, or anywhere */
        file->str[page + g_rand_int(random) % (kind == 2 ? 40 : PAGE_BYTES)] ^=
            (char)(1 << g_rand_int(random) % 7);
}

/* Its rows have no checksums, so they may come out wrong. But the master must be able to say that
 * it is stuck, and a crash would come again at each start. */
static void no_damage_to_the_old_file_ends_the_process(void **state)
{
    (void)state;
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    struct model model;
    char *whole = store_model_make_format1(&model, random, VALUE_MOST);
    unsigned refusals = 0;
    for (int trial = 0; trial < 40; trial++) {
        char *folder = store_model_copy_folder(whole);
        g_autofree char *path = g_build_filename(folder, "data.mdb", NULL);
        g_autofree char *bytes = NULL;
        gsize length;
        assert_true(g_file_get_contents(path, &bytes, &length, NULL));
        g_autoptr(GString) file = g_string_new_len(bytes, (gssize)length);
        spoil(file, random, trial % 4);
        assert_true(g_file_set_contents(path, file->str, (gssize)file->len, NULL));

        struct store *store = NULL;
        struct error error;
        int code = store_open(folder, CLUSTER, &store, &error);
        while (code == 0 && has_file(folder, FORMAT1_FILE))
            code = store_model_convert(store, &error);
        assert_true(code == 0 || strstr(error.message, ".mdb"));
        assert_true(code == 0 || has_file(folder, FORMAT1_FILE) || !store);
        refusals += code < 0;
        store_close(store);
        rig_remove_folder(folder);
    }
    assert_true(refusals >= 10);
    rig_remove_folder(whole);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(rows_follow_the_model_at_every_step_and_after_a_crash_there),
        cmocka_unit_test(an_old_file_that_has_lost_rows_is_kept),
        cmocka_unit_test(no_damage_to_the_old_file_ends_the_process),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
