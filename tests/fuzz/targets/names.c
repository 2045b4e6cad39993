/* File names on their way to JSON, to the store and to a terminal; and storage policies. */
#include "common/wire/names.h"

#include <string.h>

#include "common/wire/policy_words.h"
#include "master/store/store.h"
#include "tests/fuzz/fuzz.h"

/* Nothing that a terminal or a log would act on, and nothing is lost. */
static void check_printing(const char *name)
{
    g_autoptr(GString) shown = g_string_new(NULL);
    g_autoptr(GString) again = g_string_new(NULL);
    name_print(shown, name);
    CHECK(g_utf8_validate_len(shown->str, shown->len, NULL));
    for (const char *at = shown->str; *at; at = g_utf8_next_char(at))
        CHECK(!g_unichar_iscntrl(g_utf8_get_char(at)));
    for (const char *at = shown->str; *at; at += *at == '\\' ? 4 : 1) {
        CHECK(*at != '\\' || (at[1] == 'x' && g_ascii_isxdigit(at[2]) && g_ascii_isxdigit(at[3])));
        int byte =
            *at == '\\' ? g_ascii_xdigit_value(at[2]) * 16 + g_ascii_xdigit_value(at[3]) : *at;
        g_string_append_c(again, (char)byte);
    }
    CHECK(strcmp(again->str, name) == 0);
}

static void check_json(const char *name)
{
    SCOPED_ARENA(arena);
    g_autoptr(GString) text = g_string_new(NULL);
    struct entry entry = {.name = name};
    schema_to_json(entry_schema(), &entry, JSON_STYLE_SPARSE, text);
    CHECK(schema_from_json(entry_schema(), text->str, text->len, &arena, &entry, NULL) == 0);
    CHECK(strcmp(entry.name, name) == 0);
}

static bool check_name(struct bytes input)
{
    uint64_t directory = fuzz_take_number(&input, 8);
    g_autofree char *name = fuzz_text(input);
    check_printing(name);
    check_json(name);
    struct error error = {0};
    size_t length = strlen(name);
    bool too_long = length > NAME_LENGTH_MAX, dots = length <= 2 && strspn(name, ".") == length;
    bool valid =
        fuzz_check_outcome(name_check(name, &error), too_long ? -ENAMETOOLONG : -EINVAL, &error);
    CHECK(valid == (!too_long && !dots && !strchr(name, '/')));
    if (!valid)
        return false;
    uint64_t cookie = name_cookie(directory, name);
    CHECK(cookie > NAME_COOKIE_FIRST && cookie < UINT64_C(1) << 62);
    struct key key = {0};
    key_add_name(key_set(&key, (const uint64_t[]){directory, cookie}, 2), name);
    CHECK(key_number(&key, 0) == directory && key_number(&key, 1) == cookie);
    CHECK(strcmp(key_name(&key, 2), name) == 0);
    return true;
}

static void generate_name(GRand *random, GString *out)
{
    SCOPED_ARENA(arena);
    fuzz_append_bytes(random, 8, out);
    g_string_append_printf(out, "%sx", fuzz_awkward_text(random, 60, &arena));
}

static bool check_policy(struct bytes input)
{
    g_autofree char *text = fuzz_text(input);
    struct error error = {0};
    uint32_t policy = 0, again = 0;
    if (!fuzz_check_outcome(policy_parse(text, &policy, &error), -EINVAL, &error))
        return false;
    CHECK(policy != POLICY_DEFAULT && policy_check(policy, NULL) == 0);
    CHECK(policy_hosts(policy, 3) <= FRAGMENTS_MAX && policy_copies(policy, 3) <= CHAIN_MAX);
    CHECK(policy_parse(policy_format(policy, 3).text, &again, NULL) == 0 && again == policy);
    return true;
}

static void generate_policy(GRand *random, GString *out)
{
    uint32_t data = POLICY_DATA_MIN + fuzz_below(random, POLICY_DATA_MAX - POLICY_DATA_MIN + 1);
    if (fuzz_below(random, 2))
        g_string_append_printf(out, "copies=%u", 1 + fuzz_below(random, CHAIN_MAX));
    else
        g_string_append_printf(out, "ec=%u+%u", data, 1 + fuzz_below(random, POLICY_PARITY_MAX));
}

static bool check_policy_words(struct bytes input)
{
    SCOPED_ARENA(arena);
    g_autofree char *text = fuzz_text(input);
    struct error error = {0};
    struct policy_spec spec = {0}, again = {0};
    int code = policy_words_apply(text, &spec, &arena, &error);
    if (!fuzz_check_outcome(code ? code : policy_words_check(&spec, 3, &error), -EINVAL, &error))
        return false;
    const char *shown = policy_words_format(&spec, 3, &arena);
    CHECK(policy_check(spec.bits, NULL) == 0);
    CHECK(policy_words_apply(shown, &again, &arena, NULL) == 0);
    CHECK(strcmp(policy_words_format(&again, 3, &arena), shown) == 0);
    return true;
}

static void generate_policy_words(GRand *random, GString *out)
{
    generate_policy(random, out);
    g_string_append(out, fuzz_below(random, 2) ? " on=ssd" : " on=any@east lag=1m30s");
    if (fuzz_below(random, 2))
        g_string_append(out, " after=30d ec=4+2 on=hdd@a,@b,any");
}

static const struct fuzz_form forms[] = {
    {"name", check_name, generate_name},
    {"policy", check_policy, generate_policy},
    {"policy words", check_policy_words, generate_policy_words}};

// clang-format off
static const char *const words[] = {
    "/", ".", "..", "%", "%2f", "\\x2f", "\r\n", "\xc2\x9b", "\xf4\x90\x80\x80", "\xef\xbf\xbf", "0",
    "-", "+", "=", "100", "4294967297", NULL};
// clang-format on

const struct fuzz_target fuzz_target = {forms, G_N_ELEMENTS(forms), words, 1000};
