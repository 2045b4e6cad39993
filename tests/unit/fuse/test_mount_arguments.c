#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>
#include <string.h>
#include <sys/sysmacros.h>

#include "fuse/cli/base/target.h"
#include "fuse/cli/mount_options.h"
#include "fuse/mount/mount_table.h"

static int apply(const char *list, bool sloppy, struct arena *arena, struct mount_options *options,
                 struct error *error)
{
    *options = (struct mount_options){0};
    options_set_defaults(mount_options_table(), arena, options);
    return mount_options_apply(options, list, sloppy, arena, error);
}

static void only_what_libfuse_knows_is_forwarded(void **state)
{
    static const char *const cases[][3] = {
        /* the list; for root; for others */
        {"", "rw,suid,dev,allow_other", "rw,nosuid,nodev"},
        {"defaults,_netdev,nofail,noauto,x-systemd.after=a.b,comment=c,lazytime,,nodiratime,soft",
         "rw,suid,dev,allow_other", "rw,nosuid,nodev"},
        {"rw,ro,relatime,noatime,nosuid", "ro,nosuid,dev,noatime,allow_other",
         "ro,nosuid,nodev,noatime"},
        {"noatime,strictatime,user,exec", "rw,nosuid,nodev,allow_other", "rw,nosuid,nodev"},
        {"allow_root,sync", "rw,suid,dev,sync,allow_root", "rw,nosuid,nodev,sync,allow_root"},
        {"context=\"a:c1,c2\"", "rw,suid,dev,context=\"a:c1\\,c2\",allow_other",
         "rw,nosuid,nodev,context=\"a:c1\\,c2\""},
    };
    SCOPED_ARENA(arena);
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        struct mount_options options;
        assert_int_equal(apply(cases[i][0], false, &arena, &options, NULL), 0);
        assert_string_equal(mount_options_for_kernel(&options, true, &arena), cases[i][1]);
        assert_string_equal(mount_options_for_kernel(&options, false, &arena), cases[i][2]);
    }
}

static void own_options_reach_the_client_and_the_last_one_counts(void **state)
{
    SCOPED_ARENA(arena);
    struct mount_options options;
    assert_int_equal(apply("soft,timeout=2s,hard, writebehind,rack=r=1,write-buffer=1GiB\r", false,
                           &arena, &options, NULL),
                     0);
    assert_false(options.client.soft);
    assert_true(options.client.writebehind);
    assert_int_equal(options.client.timeout_ms, 2000);
    assert_string_equal(options.client.rack, "r=1");
    assert_int_equal(options.client.write_buffer, 1 << 30);
    assert_int_equal(options.client.read_cache, 64 << 20);
}

static void a_bad_option_is_refused_by_name(void **state)
{
    static const char *const cases[][2] = {
        {"ro,noatiem", "\"noatiem\"; did you mean noatime?"},
        {"write_behind", "did you mean writebehind?"},
        {"netdev", "did you mean _netdev?"},
        {"ro=false", "\"ro\" takes no value"},
        {"timeout", "timeout needs a value"},
        {"timeout=soon", "timeout: \"soon\" is not a time"},
        {"=", "unknown mount option"},
        {"context=\"a,ro", "lacks a closing quote"},
    };
    SCOPED_ARENA(arena);
    struct mount_options options;
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        struct error error;
        assert_int_equal(apply(cases[i][0], false, &arena, &options, &error), -EINVAL);
        if (!strstr(error.message, cases[i][1]))
            fail_msg("\"%s\" lacks \"%s\"", error.message, cases[i][1]);
    }
    assert_int_equal(apply("noatiem", true, &arena, &options, NULL), 0);
    assert_int_equal(apply("timeout=soon", true, &arena, &options, NULL), -EINVAL);
}

static void a_source_is_split_at_the_colon_before_its_path(void **state)
{
    static const char *const good[][3] = {
        {"host:/", "host", "/"},
        {"host:7701:/a:/b,c", "host:7701", "/a:/b,c"},
        {"a:1,[::1]:2,b:/x y", "a:1,[::1]:2,b", "/x y"},
        {"[::1]:/", "[::1]", "/"},
        {"host:7701", "host:7701", "/"},
        {"host:", "host", "/"},
    };
    static const char *const bad[] = {
        "", ":/", "/dev/sda", "host:7700/dir", "host:99999:/", "host:dir", "http://host:7700/"};
    SCOPED_ARENA(arena);
    struct source source;
    for (size_t i = 0; i < G_N_ELEMENTS(good); i++) {
        assert_int_equal(source_parse(good[i][0], &arena, &source, NULL), 0);
        assert_string_equal(source.masters, good[i][1]);
        assert_string_equal(source.path, good[i][2]);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(bad); i++) {
        struct error error;
        if (source_parse(bad[i], &arena, &source, &error) != -EINVAL)
            fail_msg("%s was accepted", bad[i]);
    }
    assert_false(source_is_meant("./a:/b"));
}

static void the_mount_table_is_unescaped_and_covered_mounts_do_not_count(void **state)
{
    SCOPED_ARENA(arena);
    struct mount_table table;
    mount_table_parse("40 1 0:51 / /a\\040b\\134 ro shared:3 master:1 - fuse.gfsfs h:/x\\040y ro\n"
                      "41 1 0:52 / /c rw - fuse.gfsfs h:/ rw\n"
                      "42 41 0:53 / /c rw - tmpfs  rw\n",
                      &arena, &table);
    assert_int_equal(table.entries_count, 3);
    assert_string_equal(mount_table_at(&table, "/a b\\")->source, "h:/x y");
    assert_null(mount_table_at(&table, "/c"));
    assert_string_equal(mount_table_of(&table, makedev(0, 52))->point, "/c");
    assert_null(mount_table_of(&table, makedev(0, 53)));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_what_libfuse_knows_is_forwarded),
        cmocka_unit_test(own_options_reach_the_client_and_the_last_one_counts),
        cmocka_unit_test(a_bad_option_is_refused_by_name),
        cmocka_unit_test(a_source_is_split_at_the_colon_before_its_path),
        cmocka_unit_test(the_mount_table_is_unescaped_and_covered_mounts_do_not_count),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
