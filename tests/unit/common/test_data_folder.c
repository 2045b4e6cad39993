#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>
#include <ftw.h>
#include <glib.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/disk/data_folder.h"

static const struct data_identity identity = {.cluster = UINT64_MAX, .server = 7, .values = {1, 2}};

/* Each test works in a temporary folder, where "data" is the data folder. */
static int set_up(void **state)
{
    *state = g_dir_make_tmp("data-folder-XXXXXX", NULL);
    return chdir(*state);
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *walk)
{
    return remove(path);
}

static int tear_down(void **state)
{
    int result = chdir("/") | nftw(*state, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
    g_free(*state);
    return result;
}

static int open_as(const char *role, uint32_t format, struct data_folder *folder)
{
    struct data_folder_request request = {"data/", role, format, .create = true};
    return data_folder_open(&request, folder, NULL);
}

static void make_owned(const char *role, uint32_t format)
{
    struct data_folder folder;
    assert_int_equal(open_as(role, format, &folder), 0);
    assert_int_equal(folder.state, DATA_FOLDER_EMPTY);
    assert_int_equal(data_folder_write_identity(&folder, &identity, NULL), 0);
    data_folder_close(&folder);
}

static char *stored_identity(void)
{
    char *text = NULL;
    assert_true(g_file_get_contents("data/identity", &text, NULL, NULL));
    return text;
}

static void an_identity_is_read_back_with_its_own_format(void **state)
{
    make_owned("master", 1);
    struct data_folder folder;
    assert_int_equal(open_as("master", 2, &folder), 0);
    assert_int_equal(folder.state, DATA_FOLDER_OWNED);
    assert_int_equal(folder.format, 1);
    assert_memory_equal(&folder.identity, &identity, sizeof identity);
    assert_int_equal(data_folder_check_cluster(&folder, identity.cluster, NULL), 0);
    assert_int_equal(data_folder_check_cluster(&folder, 5, NULL), -E_WRONG_CLUSTER);
    data_folder_close(&folder);
}

static void a_folder_in_use_is_refused_until_it_is_closed(void **state)
{
    struct data_folder first, second;
    assert_int_equal(open_as("master", 1, &first), 0);
    assert_int_equal(open_as("master", 1, &second), -EBUSY);
    data_folder_close(&first);
    assert_int_equal(open_as("master", 1, &second), 0);
    data_folder_close(&second);
}

static void another_role_or_a_newer_format_is_refused_untouched(void **state)
{
    make_owned("master", 2);
    g_autofree char *before = stored_identity();
    struct stat old, new;
    assert_int_equal(stat("data", &old), 0);
    struct data_folder folder;
    assert_int_equal(open_as("chunkserver", 2, &folder), -EMEDIUMTYPE);
    assert_int_equal(open_as("master", 1, &folder), -EPROTONOSUPPORT);
    g_autofree char *after = stored_identity();
    assert_string_equal(before, after);
    assert_int_equal(stat("data", &new), 0);
    assert_memory_equal(&old.st_mtim, &new.st_mtim, sizeof old.st_mtim);
}

static void any_changed_or_missing_byte_is_noticed(void **state)
{
    make_owned("master", 1);
    g_autofree char *text = stored_identity();
    gssize length = (gssize)strlen(text);
    struct data_folder folder;
    for (gssize i = 0; i < length; i++) {
        assert_int_equal(truncate("data/identity", i), 0);
        assert_true(open_as("master", 1, &folder) < 0);
        for (int bit = 0; bit < 8; bit++) {
            text[i] ^= (char)(1 << bit);
            assert_true(g_file_set_contents_full("data/identity", text, length, 0, 0644, NULL));
            assert_int_equal(open_as("master", 3, &folder), -E_DAMAGED);
            text[i] ^= (char)(1 << bit);
        }
    }
}

static void only_real_files_make_a_folder_foreign(void **state)
{
    assert_int_equal(g_mkdir_with_parents("data/lost+found", 0700), 0);
    assert_true(g_file_set_contents("data/identity.new", "gfsfs mas", -1, NULL));
    struct data_folder folder;
    assert_int_equal(open_as("master", 1, &folder), 0);
    assert_int_equal(folder.state, DATA_FOLDER_EMPTY);
    data_folder_close(&folder);

    assert_true(g_file_set_contents("data/.thesis", "", 0, NULL));
    assert_int_equal(open_as("master", 1, &folder), 0);
    struct error error;
    assert_int_equal(data_folder_refuse_foreign(&folder, &error), -ENOTEMPTY);
    assert_non_null(strstr(error.message, ".thesis"));
    data_folder_close(&folder);
}

static void a_missing_folder_is_made_only_on_request(void **state)
{
    struct data_folder_request request = {"a/b/data", "master", 1, .create = false};
    struct data_folder folder;
    assert_int_equal(data_folder_open(&request, &folder, NULL), -ENOENT);
    request.create = true;
    assert_int_equal(data_folder_open(&request, &folder, NULL), 0);
    struct stat status;
    assert_int_equal(stat("a/b/data", &status), 0);
    assert_int_equal(status.st_mode & 0777, 0700);
    data_folder_close(&folder);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(an_identity_is_read_back_with_its_own_format),
        TEST(a_folder_in_use_is_refused_until_it_is_closed),
        TEST(another_role_or_a_newer_format_is_refused_untouched),
        TEST(any_changed_or_missing_byte_is_noticed),
        TEST(only_real_files_make_a_folder_foreign),
        TEST(a_missing_folder_is_made_only_on_request),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
