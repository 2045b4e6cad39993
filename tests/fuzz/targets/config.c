/* What an operator writes: YAML, flags, sizes and times, and addresses. */
#include <inttypes.h>
#include <math.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "common/base/address.h"
#include "common/base/options_internal.h"
#include "common/base/units.h"
#include "fuse/cli/base/target.h"
#include "tests/fuzz/fuzz.h"

struct settings {
    bool flag;
    uint64_t copies, size, time_ms;
    double weight;
    const char *name, *masters;
    struct option_texts data;
    unsigned level;
};

#define AT(field) offsetof(struct settings, field)

/* A row of each kind. It is not `configurable`, so no input names a file to be read. */
static const struct option_spec rows[] = {
    {"some_flag", OPTION_BOOL, AT(flag), "false", .letter = 'f'},
    {"copies", OPTION_NUMBER, AT(copies), "3", .min = 1, .max = 8},
    {"size", OPTION_SIZE, AT(size), "64MiB", .min = 1024},
    {"time", OPTION_DURATION, AT(time_ms), "1s", .letter = 't'},
    {"weight", OPTION_REAL, AT(weight), "0.5", .max = 1},
    {"name", OPTION_TEXT, AT(name), NULL, .value = "NAME"},
    {"masters", OPTION_TEXT, AT(masters), NULL, .value = "HOST:PORT,..."},
    {"data", OPTION_TEXTS, AT(data), NULL, .value = "DIR"},
    {"level", OPTION_CHOICE, AT(level), "info", .choices = "error|info|debug"},
};

/* For each row, values that are good both as YAML and as flags. */
static const char *const good_values[G_N_ELEMENTS(rows)] = {
    "true|no|ON|0",        "1|8|007",
    "1024|1.5 GiB|2k|3MB", "0|500ms|1h30m|2 days",
    "0|1|.25|1e-3",        "a b|caf\u00e9|\"\\_\\L\\N\\t\\uFEFF\\x7f\\\\\"|'#'",
    "a:1,b|[a, b]",        "/srv|[/a, \"/b c\"]",
    "error|DEBUG"};

static const struct option_table table = {
    .program = "fuzz", .options = rows, .option_count = G_N_ELEMENTS(rows)};

static bool read_yaml(struct bytes text, struct arena *arena, struct settings *settings)
{
    int fd = memfd_create("config", MFD_CLOEXEC);
    CHECK(fd >= 0 && write(fd, text.data, text.length) == (ssize_t)text.length);
    const char *path = arena_printf(arena, "/proc/self/fd/%d", fd);
    struct error error = {0};
    options_set_defaults(&table, arena, settings);
    int code = options_file_read(&table, path, arena, settings, &error);
    close(fd);
    CHECK(code == 0 || (g_str_has_prefix(error.message, path) &&
                        strspn(error.message + strlen(path), ":0123456789") >= strlen(":1:")));
    return fuzz_check_outcome(code, -EINVAL, &error);
}

static bool is_utf8(const char *text)
{
    return !text || g_utf8_validate(text, -1, NULL);
}

/* Every value is within its bounds, and what --print-config shows reads back the same. */
static void check_settings(const struct settings *settings)
{
    CHECK(settings->copies >= 1 && settings->copies <= 8 && settings->size >= 1024);
    CHECK(settings->weight >= 0 && settings->weight <= 1 && settings->level <= 2);
    bool printable = is_utf8(settings->name) && is_utf8(settings->masters);
    for (size_t i = 0; i < settings->data.items_count; i++)
        printable &= is_utf8(settings->data.items[i]);
    if (!printable) /* YAML has no way to write the other bytes that a flag may hold */
        return;
    SCOPED_ARENA(arena);
    g_autoptr(GString) yaml = g_string_new(NULL);
    for (size_t i = 0; i < G_N_ELEMENTS(rows); i++) {
        const char *text = option_value_text(&rows[i], settings, &arena);
        g_string_append_printf(yaml, "%s: %s\n", rows[i].name, text ? text : "null");
    }
    struct settings again;
    CHECK(read_yaml(fuzz_bytes_of(yaml), &arena, &again));
    CHECK(again.flag == settings->flag && again.copies == settings->copies);
    CHECK(again.size == settings->size && again.time_ms == settings->time_ms);
    CHECK(fabs(again.weight - settings->weight) < 1e-14 && again.level == settings->level);
    CHECK(g_strcmp0(again.name, settings->name) == 0);
    CHECK(g_strcmp0(again.masters, settings->masters) == 0);
    CHECK(again.data.items_count == settings->data.items_count);
    for (size_t i = 0; i < again.data.items_count; i++)
        CHECK(strcmp(again.data.items[i], settings->data.items[i]) == 0);
}

static bool check_yaml(struct bytes input)
{
    SCOPED_ARENA(arena);
    struct settings settings;
    if (!read_yaml(input, &arena, &settings))
        return false;
    check_settings(&settings);
    return true;
}

static void generate_yaml(GRand *random, GString *out)
{
    SCOPED_ARENA(arena);
    g_autoptr(GString) text = g_string_new(fuzz_pick(random, "\n|---\n|\ufeff|# mine\n", &arena));
    for (size_t i = 0; i < G_N_ELEMENTS(rows); i++) {
        if (fuzz_below(random, 2))
            continue;
        g_string_append_printf(text, "%s: %s", rows[i].name,
                               fuzz_pick(random, good_values[i], &arena));
        g_string_append(text, fuzz_pick(random, "\n|\r\n| # why\n|\t\n\n", &arena));
    }
    const char *encoding = fuzz_pick(random, "UTF-8|UTF-8|UTF-8|UTF-16LE|UTF-16BE", &arena);
    gsize length;
    g_autofree char *bytes = g_convert(text->str, -1, encoding, "UTF-8", NULL, &length, NULL);
    CHECK(bytes);
    g_string_append_len(out, bytes, (gssize)length);
}

/* An argument on each line. */
static bool check_flags(struct bytes input)
{
    SCOPED_ARENA(arena);
    g_autoptr(GPtrArray) words = g_ptr_array_new_with_free_func(g_free);
    g_ptr_array_add(words, g_strdup(table.program));
    while (input.length > 0) {
        char *word = fuzz_take_line(&input);
        g_ptr_array_add(words, word);
        if (g_strv_contains((const char *[]){"-h", "--help", "--version", NULL}, word))
            return false; /* these print */
    }
    struct settings settings;
    struct error error = {0};
    int code = options_parse(&table, (int)words->len, (char **)words->pdata, &arena, &settings,
                             NULL, &error);
    if (!fuzz_check_outcome(code, -EINVAL, &error))
        return false;
    check_settings(&settings);
    return true;
}

static void generate_flags(GRand *random, GString *out)
{
    SCOPED_ARENA(arena);
    for (uint32_t count = fuzz_below(random, 6); count > 0; count--) {
        size_t i = fuzz_below(random, G_N_ELEMENTS(rows));
        char between = rows[i].kind == OPTION_BOOL || fuzz_below(random, 2) ? '=' : '\n';
        g_string_append_printf(out, "%s%c%s\n", option_spelling("--", rows[i].name, &arena),
                               between, fuzz_pick(random, good_values[i], &arena));
    }
    g_string_append(out, fuzz_pick(random, "|-f|-ft2s|--no-some-flag", &arena));
}

static bool check_quantity(struct bytes input)
{
    g_autofree char *text = fuzz_text(input);
    uint64_t number = 0, size = 0, ms = 0, again = 0;
    struct error errors[3] = {0};
    bool is_number = fuzz_check_outcome(units_parse_number(text, &number, errors), -EINVAL, errors);
    bool is_size =
        fuzz_check_outcome(units_parse_size(text, &size, errors + 1), -EINVAL, errors + 1);
    bool is_time =
        fuzz_check_outcome(units_parse_duration(text, &ms, errors + 2), -EINVAL, errors + 2);
    CHECK(MAX(number, MAX(size, ms)) <= UINT64_C(1) << 62);
    CHECK(!is_number || (number == g_ascii_strtoull(text, NULL, 10) && is_size && size == number));
    CHECK(!is_number || is_time == (number == 0));
    CHECK(units_parse_size(units_size_text(size).text, &again, NULL) == 0 && again == size);
    CHECK(units_parse_duration(units_duration_text(ms).text, &again, NULL) == 0 && again == ms);
    return is_size || is_time;
}

static void generate_quantity(GRand *random, GString *out)
{
    SCOPED_ARENA(arena);
    uint64_t number = fuzz_number(random, UINT64_C(1) << 62);
    if (fuzz_below(random, 2))
        g_string_append_printf(out, "%" PRIu64 "%s", number % 4000,
                               fuzz_pick(random, "|ms| s|.5h|w3d|B|.25KiB|M|PB", &arena));
    else
        g_string_append(out, number % 2 ? units_size_text(number).text
                                        : units_duration_text(number).text);
}

/* What passes goes into URLs, and must mean the same there. */
static void check_one_address(const char *text)
{
    struct address address;
    char again[ADDRESS_MAX];
    CHECK(text[strspn(text, G_CSET_A_2_Z G_CSET_a_2_z G_CSET_DIGITS "-._:[]")] == '\0');
    CHECK(address_parse(text, ADDRESS_PORT_REQUIRED, &address, NULL) == 0 && address.port != 0);
    address_format(&address, again);
    CHECK(strcmp(again, text) == 0);
}

static bool check_addresses(struct bytes input)
{
    SCOPED_ARENA(arena);
    g_autofree char *text = fuzz_text(input);
    struct error error = {0};
    struct source source;
    bool is_source =
        fuzz_check_outcome(source_parse(text, &arena, &source, &error), -EINVAL, &error);
    CHECK(!is_source || (source.path[0] == '/' && g_str_has_prefix(text, source.masters)));
    g_auto(GStrv) list = NULL;
    error = (struct error){0};
    int code =
        address_parse_list(is_source ? source.masters : text, DEFAULT_MASTER_PORT, &list, &error);
    CHECK(fuzz_check_outcome(code, -EINVAL, &error) == is_source);
    for (char **each = list; each && *each; each++)
        check_one_address(*each);
    return is_source;
}

static void generate_addresses(GRand *random, GString *out)
{
    SCOPED_ARENA(arena);
    for (uint32_t count = 1 + fuzz_below(random, 3); count > 0; count--) {
        g_string_append(
            out, fuzz_pick(random, "m|a-b.example|127.0.0.1|[::1]|[::ffff:1.2.3.4]", &arena));
        g_string_append(out, fuzz_pick(random, "|:1|:7700|:65535", &arena));
        g_string_append(out, count > 1 ? "," : fuzz_pick(random, "|:|:/|:/a:b/c", &arena));
    }
}

static const struct fuzz_form forms[] = {{"yaml", check_yaml, generate_yaml},
                                         {"flags", check_flags, generate_flags},
                                         {"quantity", check_quantity, generate_quantity},
                                         {"addresses", check_addresses, generate_addresses}};

// clang-format off
static const char *const words[] = {
    "\n", ": ", "- ", "--", "=", "[", "]", "{", "\"", "'", "\\0", "\\_", "\\x85", "&a ", "*a", "!!str ",
    "|\n  ", "? ", "---\n", "%YAML 1.1\n", "~", "#", "\t", "\xc2\xa0", "\u2028", "\ufeff", "\xef\xbf\xbe",
    "\xff", "nan", "-", ".", "0", "65536", "4611686018427387905", "18446744073709551616", "PiB", "w",
    ",", ":", "/", "@", "%", "http://", NULL};
// clang-format on

const struct fuzz_target fuzz_target = {forms, G_N_ELEMENTS(forms), words, 400};
