/* Every message, as JSON. */
#include "common/wire/json_bounds.h"
#include "tests/fuzz/values.h"

static void check_round_trip(const struct schema *schema, const void *value, enum json_style style)
{
    SCOPED_ARENA(arena);
    g_autoptr(GString) text = g_string_new(NULL);
    schema_to_json(schema, value, style, text);
    CHECK(g_utf8_validate_len(text->str, text->len, NULL));
    void *again = arena_alloc(&arena, schema->size);
    CHECK(schema_from_json(schema, text->str, text->len, &arena, again, NULL) == 0);
    CHECK(values_equal(schema, value, again));
}

static bool check_message(struct bytes input)
{
    SCOPED_ARENA(arena);
    const struct schema *schema = values_take_schema(&input);
    if (!schema)
        return false;
    const char *text = (const char *)input.data;
    struct error error = {0};
    struct json_cost cost;
    int code = json_bounds_check(json_shape_of(schema), text, input.length, &cost, &error);
    bool bounded = fuzz_check_outcome(code, code == -EMSGSIZE ? code : -EINVAL, &error);

    /* Replies are parsed without those bounds. */
    void *value = arena_alloc(&arena, schema->size);
    error = (struct error){0};
    code = schema_from_json(schema, text, input.length, &arena, value, &error);
    if (!fuzz_check_outcome(code, -EINVAL, &error)) {
        /* The message may quote the input, and goes back to its sender. */
        struct failure failure = {.error = code, .message = error.message, .server = ""};
        check_round_trip(failure_schema(), &failure, JSON_STYLE_SPARSE);
        return false;
    }
    check_round_trip(schema, value, JSON_STYLE_SPARSE);
    check_round_trip(schema, value, JSON_STYLE_FULL);

    /* What a request says is stored packed. */
    g_autoptr(GString) packed = g_string_new(NULL);
    schema_pack(schema, value, packed);
    void *stored = arena_alloc(&arena, schema->size);
    CHECK(schema_unpack(schema, fuzz_bytes_of(packed), &arena, stored) == 0);
    CHECK(values_equal(schema, value, stored));
    return bounded;
}

static void generate_message(GRand *random, GString *out)
{
    SCOPED_ARENA(arena);
    const struct schema *schema = values_pick_schema(random, out);
    const void *value = values_generate(random, schema, &arena);
    enum json_style style = fuzz_below(random, 4) ? JSON_STYLE_SPARSE : JSON_STYLE_FULL;
    check_round_trip(schema, value, style);
    schema_to_json(schema, value, style, out);
}

static const struct fuzz_form forms[] = {{"message", check_message, generate_message}};

// clang-format off
static const char *const words[] = {
    "{", "}", "[", "]", "{},", "[[[[[[[[", ",", ":", "\"", "null", "true", "-", "-0.0", "0.5", "1e400",
    "1.7976931348623157e308", "5e-324", "4294967296", "9223372036854775808", "-9223372036854775808",
    "%", "%00", "%ff", "\\u0000", "\\ud800", "\\ud83d\\ude00", "\\", "=", "\xff", "\"x\":1,", NULL};
// clang-format on

const struct fuzz_target fuzz_target = {forms, G_N_ELEMENTS(forms), words, 1500};
