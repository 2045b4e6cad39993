#include "common/wire/json_bounds.h"

/* What jansson takes, with the allocator's overhead and the slack of tables that grow. */
enum {
    OBJECT_COST = 256,
    ARRAY_COST = 160,
    MEMBER_COST = 112,
    VALUE_COST = 112, /* with its place in an array */
    TEXT_COPIES = 3,  /* two in the lexer's buffer, and the parsed one */
    DECODED_VALUE_COST = 32,
};

/* `seen` is a set of schemas, since one may contain itself. */
static void survey(const struct schema *schema, GHashTable *seen, struct json_shape *shape)
{
    if (!g_hash_table_add(seen, (void *)schema))
        return;
    for (size_t i = 0; i < schema->field_count; i++) {
        const struct field *field = &schema->fields[i];
        shape->unbounded |= field->count_offset || field->kind == FIELD_BYTES;
        if (field->kind != FIELD_ONE && field->kind != FIELD_OPT)
            continue;
        if (field->count_offset || field->kind == FIELD_OPT)
            shape->largest_item = MAX(shape->largest_item, field->schema()->size);
        survey(field->schema(), seen, shape);
    }
}

struct json_shape json_shape_of(const struct schema *schema)
{
    g_autoptr(GHashTable) seen = g_hash_table_new(NULL, NULL);
    struct json_shape shape = {0};
    survey(schema, seen, &shape);
    return shape;
}

/* The index of the quote that closes the string which opens at `at`, or one past the text. */
static size_t skip_string(const char *text, size_t length, size_t at)
{
    for (at++; at < length && text[at] != '"'; at++)
        at += text[at] == '\\';
    return at;
}

int json_bounds_check(struct json_shape shape, const char *text, size_t length,
                      struct json_cost *cost, struct error *error)
{
    size_t depth = 0, objects = 0, arrays = 0, members = 0, commas = 0;
    for (size_t at = 0; at < length; at++) {
        switch (text[at]) {
        case '"':
            at = skip_string(text, length, at);
            break;
        case '{':
        case '[':
            if (++depth > JSON_DEPTH_MAX)
                return error_set(error, -EINVAL, "the JSON is nested more than %d deep",
                                 JSON_DEPTH_MAX);
            *(text[at] == '[' ? &arrays : &objects) += 1;
            break;
        case '}':
        case ']':
            depth -= depth > 0;
            break;
        case ':':
            members++;
            break;
        case ',':
            commas++;
            break;
        default:
            break;
        }
    }
    size_t values = 1 + objects + arrays + commas;
    cost->kept = length + objects * shape.largest_item + values * DECODED_VALUE_COST;
    cost->peak = cost->kept + length * TEXT_COPIES + objects * OBJECT_COST + arrays * ARRAY_COST +
                 members * MEMBER_COST + values * VALUE_COST;
    if (cost->peak > JSON_PARSED_MAX)
        return error_set(error, -EMSGSIZE,
                         "the request has too many parts: it would take %zu MiB to parse, and the "
                         "limit is %d MiB",
                         cost->peak >> 20, JSON_PARSED_MAX >> 20);
    return 0;
}
