#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <cmocka.h>

#include "common/wire/messages.h"

static void fill(GRand *random, const struct schema *schema, void *value, struct arena *arena,
                 int depth);

static uint64_t any_number(GRand *random)
{
    uint64_t bits = (uint64_t)g_rand_int(random) << 32 | g_rand_int(random);
    return bits >> g_rand_int_range(random, 0, 64);
}

static char *any_text(GRand *random, struct arena *arena)
{
    static const char *const pieces[] = {"a",    "%", "%41", "\"",   "\\",       "\n",
                                         "\xff", "é", "€",   "\x7f", "\xe2\x82", "\xed\xa0\x80"};
    char *text = arena_alloc(arena, 64);
    for (int i = g_rand_int_range(random, 0, 8); i > 0; i--)
        g_strlcat(text, pieces[g_rand_int_range(random, 0, G_N_ELEMENTS(pieces))], 64);
    return text;
}

static void fill_item(GRand *random, const struct field *field, void *at, struct arena *arena,
                      int depth)
{
    char *text = any_text(random, arena);
    switch (field->kind) {
    case FIELD_BOOL:
        *(bool *)at = g_rand_boolean(random);
        break;
    case FIELD_U32:
        *(uint32_t *)at = (uint32_t)any_number(random);
        break;
    case FIELD_U64:
        *(uint64_t *)at = any_number(random) >> 1;
        break;
    case FIELD_ID:
        *(uint64_t *)at = any_number(random);
        break;
    case FIELD_REAL:
        *(double *)at = g_rand_int_range(random, -100, 100) / 4.0;
        break;
    case FIELD_CODE:
        *(int *)at = g_rand_boolean(random) ? -ENOENT : -E_SEALED;
        break;
    case FIELD_TIME:
        *(struct timespec *)at =
            (struct timespec){(time_t)any_number(random), g_rand_int_range(random, 0, 1000000000)};
        break;
    case FIELD_TEXT:
        *(char **)at = text;
        break;
    case FIELD_BYTES:
        *(struct bytes *)at = (struct bytes){(uint8_t *)text, strlen(text) + 1};
        break;
    case FIELD_OPT:
        *(void **)at = arena_alloc(arena, field->schema()->size);
        fill(random, field->schema(), *(void **)at, arena, depth + 1);
        break;
    case FIELD_ONE:
        fill(random, field->schema(), at, arena, depth + 1);
        break;
    }
}

static void fill(GRand *random, const struct schema *schema, void *value, struct arena *arena,
                 int depth)
{
    for (size_t i = 0; i < schema->field_count && depth < 5; i++) {
        const struct field *field = &schema->fields[i];
        void *at = (char *)value + field->offset;
        if (g_rand_int_range(random, 0, 3) == 0)
            continue;
        if (!field->count_offset) {
            fill_item(random, field, at, arena, depth);
            continue;
        }
        size_t count = (size_t)g_rand_int_range(random, 0, 3), size = field_item_size(field);
        char *items = arena_alloc(arena, count * size);
        *(void **)at = items;
        *field_count(field, value) = count;
        for (size_t item = 0; item < count; item++)
            fill_item(random, field, items + item * size, arena, depth);
    }
}

static GString *packed(const struct schema *schema, const void *value)
{
    GString *out = g_string_new(NULL);
    schema_pack(schema, value, out);
    return out;
}

static void check_round_trips(GRand *random, const struct schema *schema)
{
    SCOPED_ARENA(arena);
    void *value = arena_alloc(&arena, schema->size), *back = arena_alloc(&arena, schema->size);
    fill(random, schema, value, &arena, 0);
    g_autoptr(GString) original = packed(schema, value);
    g_autoptr(GString) json = g_string_new(NULL);
    schema_to_json(schema, value, g_rand_boolean(random) ? JSON_STYLE_FULL : JSON_STYLE_SPARSE,
                   json);
    assert_int_equal(schema_from_json(schema, json->str, json->len, &arena, back, NULL), 0);
    g_autoptr(GString) through_json = packed(schema, back);
    assert_true(g_string_equal(original, through_json));

    struct bytes bytes = {(uint8_t *)original->str, original->len};
    assert_int_equal(schema_unpack(schema, bytes, &arena, back), 0);
    schema_copy(schema, back, &arena, value);
    g_autoptr(GString) through_pack = packed(schema, value);
    assert_true(g_string_equal(original, through_pack));

    bytes.length = (size_t)g_rand_int_range(random, 0, (int)original->len);
    assert_int_equal(schema_unpack(schema, bytes, &arena, back), -E_DAMAGED);
}

static void random_messages_survive_both_forms(void **state)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (int round = 0; round < 300; round++) {
        check_round_trips(random, change_request_schema());
        check_round_trips(random, change_reply_schema());
        check_round_trips(random, view_schema());
        check_round_trips(random, heartbeat_schema());
    }
}

static void bad_json_is_refused_with_its_place(void **state)
{
    static const char *const cases[][2] = {
        {"", "malformed JSON"},
        {"{\"floor\":9223372036854775808}", "malformed JSON"},
        {"[]", "the message must be an object"},
        {"{\"floor\":-1}", "floor must be an integer"},
        {"{\"floor\":1.5}", "floor must be an integer"},
        {"{\"session\":7}", "session must be a string"},
        {"{\"session\":\"00000000000000000\"}", "session must be a string"},
        {"{\"ops\":{}}", "ops must be an array"},
        {"{\"ops\":[{},{\"create\":{\"mode\":4294967296}}]}", "ops[1].create.mode must be"},
        {"{\"ops\":[{\"create\":{\"name\":\"a%00\"}}]}", "ops[0].create.name must be"},
        {"{\"ops\":[{\"create\":{\"name\":\"a%4\"}}]}", "ops[0].create.name must be"},
        {"{\"ops\":[{\"time\":[1,1000000000]}]}", "ops[0].time must be"},
        {"{\"ops\":[{\"setxattr\":{\"value\":\"a b=\"}}]}", "value must be a string in base64"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        SCOPED_ARENA(arena);
        struct change_request request;
        struct error error;
        assert_int_equal(schema_from_json(change_request_schema(), cases[i][0], strlen(cases[i][0]),
                                          &arena, &request, &error),
                         -EINVAL);
        assert_non_null(strstr(error.message, cases[i][1]));
    }
}

static void names_are_readable_where_they_are_utf8(void **state)
{
    g_autoptr(GString) json = g_string_new(NULL);
    schema_to_json(entry_schema(), &(struct entry){.name = "café 5%\xe9\n"}, JSON_STYLE_SPARSE,
                   json);
    assert_string_equal(json->str, "{\"name\":\"café 5%25%E9\\u000a\"}");
}

static void a_row_with_more_fields_than_we_know_is_refused(void **state)
{
    struct extent extent;
    static const uint8_t row[] = {5, 1, 2, 3, 4, 5};
    assert_int_equal(schema_unpack(extent_schema(), (struct bytes){row, sizeof row}, NULL, &extent),
                     -EPROTONOSUPPORT);
    assert_int_equal(
        schema_unpack(extent_schema(), (struct bytes){row, sizeof row - 1}, NULL, &extent),
        -E_DAMAGED);
    struct extent_move move;
    static const uint8_t outer[] = {3, 9, 5, 1, 2, 3, 4, 5, 9};
    assert_int_equal(
        schema_unpack(extent_move_schema(), (struct bytes){outer, sizeof outer}, NULL, &move),
        -EPROTONOSUPPORT);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(random_messages_survive_both_forms),
        cmocka_unit_test(bad_json_is_refused_with_its_place),
        cmocka_unit_test(names_are_readable_where_they_are_utf8),
        cmocka_unit_test(a_row_with_more_fields_than_we_know_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
