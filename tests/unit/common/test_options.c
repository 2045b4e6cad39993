#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>
#include <glib.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/base/options.h"

struct settings {
    struct option_texts data;
    const char *master;
    const char *rack;
    uint64_t copies;
    uint64_t chunk_size;
    uint64_t repair_delay;
    double weight;
    bool verbose;
    enum {
        QUIET,
        LOUD
    } level;
};

#define AT(field) offsetof(struct settings, field)

static const struct option_spec specs[] = {
    {"data", OPTION_TEXTS, AT(data), "/default", .required = true},
    {"master", OPTION_TEXT, AT(master), NULL, .value = "HOST:PORT,..."},
    {"rack", OPTION_TEXT, AT(rack), NULL, .letter = 'r'},
    {"copies", OPTION_NUMBER, AT(copies), "3", .min = 1, .max = 8},
    {"chunk_size", OPTION_SIZE, AT(chunk_size), "64MiB", .min = 1 << 20},
    {"repair_delay", OPTION_DURATION, AT(repair_delay), "1m"},
    {"weight", OPTION_REAL, AT(weight), "0.4", .max = 1},
    {"verbose", OPTION_BOOL, AT(verbose), "false", .letter = 'v'},
    {"level", OPTION_CHOICE, AT(level), "quiet", .choices = "quiet|loud"},
};

static const struct option_table table = {
    .program = "test",
    .options = specs,
    .option_count = G_N_ELEMENTS(specs),
    .configurable = true,
};

struct fixture {
    struct arena arena;
    struct settings settings;
    struct error error;
    char *file;
};

static int set_up(void **state)
{
    struct fixture *f = *state = g_new0(struct fixture, 1);
    g_auto(GStrv) names = g_listenv();
    for (char **name = names; *name; name++)
        if (g_str_has_prefix(*name, "GFSFS_"))
            unsetenv(*name);
    return close(g_file_open_tmp("options-XXXXXX.yaml", &f->file, NULL));
}

static int tear_down(void **state)
{
    struct fixture *f = *state;
    unlink(f->file);
    g_free(f->file);
    arena_free(&f->arena);
    g_free(f);
    return 0;
}

static int parse(struct fixture *f, const char *line)
{
    g_auto(GStrv) argv = NULL;
    int argc;
    assert_true(g_shell_parse_argv(arena_printf(&f->arena, "test %s", line), &argc, &argv, NULL));
    return options_parse(&table, argc, argv, &f->arena, &f->settings, NULL, &f->error);
}

static int parse_file(struct fixture *f, const char *bytes, size_t length, const char *flags)
{
    assert_int_equal(truncate(f->file, 0), 0);
    assert_true(g_file_set_contents_full(f->file, bytes, (gssize)length, 0, 0600, NULL));
    return parse(f, arena_printf(&f->arena, "%s --config %s", flags, f->file));
}

static void assert_refused(const struct fixture *f, int code, const char *words)
{
    assert_int_equal(code, -EINVAL);
    if (!strstr(f->error.message, words))
        fail_msg("\"%s\" lacks \"%s\"", f->error.message, words);
}

static void a_flag_beats_a_variable_which_beats_the_file(void **state)
{
    struct fixture *f = *state;
    const char *file = "copies: 4\nrack: file\nrepair_delay: 4s\ndata: [/f1, /f2]\n";
    setenv("GFSFS_COPIES", "5", 1);
    setenv("GFSFS_RACK", "variable", 1);
    setenv("GFSFS_DATA", "/v1,/v2,/v3", 1);
    setenv("GFSFS_REPAIR_DELAY", "", 1);
    assert_int_equal(parse_file(f, file, strlen(file), "--copies 6"), 0);
    assert_int_equal(f->settings.copies, 6);
    assert_string_equal(f->settings.rack, "variable");
    assert_int_equal(f->settings.data.items_count, 3);
    assert_int_equal(f->settings.repair_delay, 4000);
    assert_int_equal(f->settings.chunk_size, 64 << 20);

    setenv("GFSFS_CHUNK_SIZE", "big", 1);
    assert_refused(f, parse(f, ""), "GFSFS_CHUNK_SIZE: \"big\" is not a size");
}

static void flags_take_their_usual_forms(void **state)
{
    struct fixture *f = *state;
    assert_int_equal(parse(f, "--data /a /b --chunk_size=2M -vr top --data=/c --level LOUD"), 0);
    assert_int_equal(f->settings.data.items_count, 3);
    assert_string_equal(f->settings.data.items[2], "/c");
    assert_int_equal(f->settings.chunk_size, 2 << 20);
    assert_true(f->settings.verbose);
    assert_string_equal(f->settings.rack, "top");
    assert_int_equal(f->settings.level, LOUD);

    assert_int_equal(parse(f, "--verbose --no-verbose"), 0);
    assert_false(f->settings.verbose);
    assert_null(f->settings.rack);
}

static void a_bad_flag_is_refused_by_name(void **state)
{
    static const char *const cases[][2] = {
        {"--repair-dealy 2s", "unknown option --repair-dealy; did you mean --repair-delay?"},
        {"-copies 2", "did you mean --copies?"},
        {"--copies", "--copies needs a value"},
        {"--rack --copies 2", "--rack needs a value"},
        {"--copies 9", "--copies: 9 is out of range: it must be from 1 to 8"},
        {"--copies -1", "not a whole number"},
        {"--chunk-size 64", "the least is 1MiB"},
        {"--repair-delay 30", "has no unit"},
        {"--weight nan", "not a number"},
        {"--weight -0.5", "out of range"},
        {"--level shrill", "not one of quiet|loud"},
        {"--verbose=maybe", "neither true nor false"},
        {"--data ''", "--data is required"},
        {"--copies 2 stray", "unexpected argument \"stray\""},
        {"--config /nonexistent/file", "/nonexistent/file: No such file"},
        {"--config /", "Is a directory"},
        {"--config /dev/zero", "over 1 MiB"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
        assert_refused(*state, parse(*state, cases[i][0]), cases[i][1]);
}

static void a_file_reads_the_same_however_it_was_saved(void **state)
{
    struct fixture *f = *state;
    static const char *const lines[] = {"# a comment",
                                        "rack: caf\u00e9 1",
                                        "",
                                        "data:",
                                        "  - /a",
                                        "  - '/b c'",
                                        "master: [one, \"[::1]:7\"]",
                                        "chunk-size: 2 MiB",
                                        "verbose: Yes",
                                        "",
                                        NULL};
    static const char *const endings[] = {"\n", "\r\n", "\r", "  \t\r\n", "\u00a0\n"};
    static const char *const encodings[] = {"UTF-8", "UTF-16LE", "UTF-16BE", "UTF-32LE",
                                            "UTF-32BE"};
    for (size_t i = 0; i < G_N_ELEMENTS(endings) * G_N_ELEMENTS(encodings) * 2; i++) {
        g_autofree char *body = g_strjoinv(endings[i / 10], (char **)lines);
        g_autofree char *text = g_strconcat(i % 2 ? "\ufeff" : "", body, NULL);
        gsize length;
        g_autofree char *bytes =
            g_convert(text, -1, encodings[i / 2 % 5], "UTF-8", NULL, &length, NULL);
        if (parse_file(f, bytes, length, "") != 0)
            fail_msg("variant %zu: %s", i, f->error.message);
        assert_string_equal(f->settings.rack, "caf\u00e9 1");
        assert_int_equal(f->settings.data.items_count, 2);
        assert_string_equal(f->settings.data.items[1], "/b c");
        assert_string_equal(f->settings.master, "one,[::1]:7");
        assert_int_equal(f->settings.chunk_size, 2 << 20);
        assert_true(f->settings.verbose);
    }
}

static void a_file_without_keys_leaves_the_defaults(void **state)
{
    struct fixture *f = *state;
    static const char *const files[] = {"", "\n", "# copies: 1\n", "---\n", "\ufeff", "rack:\n"};
    for (size_t i = 0; i < G_N_ELEMENTS(files); i++) {
        assert_int_equal(parse_file(f, files[i], strlen(files[i]), ""), 0);
        assert_int_equal(f->settings.copies, 3);
        assert_null(f->settings.rack);
    }
}

static void a_bad_file_is_refused_with_its_name_and_line(void **state)
{
    struct fixture *f = *state;
    static const char *const cases[][2] = {
        {"\r\n\r\ncopeis: 2\r\n", "3: unknown key \"copeis\"; did you mean copies?"},
        {"copies: 2\nrack: r\ncopies: 2\n", "3: duplicate key \"copies\": line 1"},
        {"chunk_size: 1M\n---\nchunk-size: 2M\n", "3: duplicate key"},
        {"rack: r\nrepair_delay: soon\n", "2: repair_delay: \"soon\" is not a time"},
        {"copies:\n", "1: copies has no value"},
        {"copies: [1, 2]\n", "1: copies: expected a plain value"},
        {"data:\n  - /a\n  - {b: c}\n", "3: data: expected a plain value"},
        {"data:\n  - /a\n  -\n", "3: data: an item has no value"},
        {"# old style\ncopies=2\n", "2: expected `key: value`"},
        {"rack: r\ncopies=2\nweight: 1\n", "2: not valid YAML"},
        {"rack: r\n  copies: 2\n", "2: not valid YAML"},
        {"rack: \"open\ncopies: 2\n", "1: not valid YAML"},
        {"copies: 2\nrack: caf\xe9\n", "2: byte 0xe9 is not UTF-8"},
        {"rack: \u201cr\u201d\n", "1: rack: \u201cr\u201d has curly quotes"},
        {"rack: \"a\\0b\"\n", "1: rack: the value holds a NUL"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
        assert_refused(f, parse_file(f, cases[i][0], strlen(cases[i][0]), ""),
                       arena_printf(&f->arena, "%s:%s", f->file, cases[i][1]));
}

static void a_garbled_file_is_read_or_refused_but_never_breaks_a_bound(void **state)
{
    struct fixture *f = *state;
    static const char good[] = "copies: 2\ndata: [/a, '/b']\nrack: \"r\"\nchunk_size: 1.5MiB\n";
    static const char noise[] = "\0\xff\xfe\n\r\t -:[]{}&*!|>'\"%#9";
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (int round = 0; round < 2000; round++) {
        char text[sizeof good];
        memcpy(text, good, sizeof good);
        for (int changes = g_rand_int_range(random, 1, 4); changes > 0; changes--)
            text[g_rand_int(random) % sizeof text] = noise[g_rand_int(random) % sizeof noise];
        int code = parse_file(f, text, sizeof text - 1, "");
        if (code != 0)
            assert_refused(f, code, f->file);
        assert_true(code != 0 || (f->settings.copies >= 1 && f->settings.copies <= 8));
    }
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(a_flag_beats_a_variable_which_beats_the_file),
        TEST(flags_take_their_usual_forms),
        TEST(a_bad_flag_is_refused_by_name),
        TEST(a_file_reads_the_same_however_it_was_saved),
        TEST(a_file_without_keys_leaves_the_defaults),
        TEST(a_bad_file_is_refused_with_its_name_and_line),
        TEST(a_garbled_file_is_read_or_refused_but_never_breaks_a_bound),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
