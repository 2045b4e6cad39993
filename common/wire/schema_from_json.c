/* Checks parsed JSON against a schema, and fills in the struct. */
#include <jansson.h>
#include <string.h>

#include "common/wire/schema.h"

struct reader {
    struct arena *arena;
    const char *expected; /* after a failure: what should have been at `path` */
    GString *path;        /* built backwards as the failure unwinds */
};

static bool expect(struct reader *reader, const char *what)
{
    reader->expected = what;
    reader->path = g_string_new(NULL);
    return false;
}

static bool get_unsigned(const json_t *json, uint64_t most, uint64_t *number)
{
    *number = (uint64_t)json_integer_value(json);
    return json_is_integer(json) && *number <= most;
}

static bool get_id(const json_t *json, uint64_t *id)
{
    size_t length = json_string_length(json);
    const char *text = json_string_value(json);
    *id = 0;
    for (size_t i = 0; i < length; i++) {
        int digit = g_ascii_xdigit_value(text[i]);
        if (digit < 0)
            return false;
        *id = *id << 4 | (uint64_t)digit;
    }
    return length >= 1 && length <= 16;
}

static bool get_time(const json_t *json, struct timespec *time)
{
    uint64_t nanoseconds;
    if (json_array_size(json) != 2 || !json_is_integer(json_array_get(json, 0)) ||
        !get_unsigned(json_array_get(json, 1), 999999999, &nanoseconds))
        return false;
    time->tv_sec = (time_t)json_integer_value(json_array_get(json, 0));
    time->tv_nsec = (long)nanoseconds;
    return true;
}

static bool get_text(const json_t *json, struct arena *arena, const char **text)
{
    if (!json_is_string(json))
        return false;
    char *out = arena_text(arena, json_string_value(json));
    *text = out;
    out = strchr(out, '%');
    if (!out)
        return true;
    for (const char *in = out; *in; in++, out++) {
        *out = *in;
        if (*in != '%')
            continue;
        int high = g_ascii_xdigit_value(in[1]);
        int low = high < 0 ? -1 : g_ascii_xdigit_value(in[2]);
        if (low < 0 || high + low == 0)
            return false;
        *out = (char)(high << 4 | low);
        in += 2;
    }
    *out = '\0';
    return true;
}

static bool get_bytes(const json_t *json, struct arena *arena, struct bytes *bytes)
{
    if (!json_is_string(json))
        return false;
    /* GLib's decoder skips what it does not understand. */
    const char *text = json_string_value(json);
    size_t length = json_string_length(json);
    size_t body = strspn(text, "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/");
    if (length % 4 || length - body > 2 || body + strspn(text + body, "=") != length)
        return false;
    if (length)
        bytes->data = g_base64_decode_inplace(arena_text(arena, text), &bytes->length);
    return true;
}

static bool get_object(struct reader *reader, const struct schema *schema, json_t *json,
                       void *value);

static bool get_item(struct reader *reader, const struct field *field, json_t *json, void *at)
{
    uint64_t number;
    switch (field->kind) {
    case FIELD_BOOL:
        *(bool *)at = json_is_true(json);
        return json_is_boolean(json) || expect(reader, "true or false");
    case FIELD_U32:
        if (!get_unsigned(json, UINT32_MAX, &number))
            return expect(reader, "an integer from 0 to 4294967295");
        *(uint32_t *)at = (uint32_t)number;
        return true;
    case FIELD_U64:
        return get_unsigned(json, INT64_MAX, at) || expect(reader, "an integer of 0 or more");
    case FIELD_ID:
        return get_id(json, at) || expect(reader, "a string of up to 16 hexadecimal digits");
    case FIELD_REAL:
        *(double *)at = json_number_value(json);
        return json_is_number(json) || expect(reader, "a number");
    case FIELD_CODE:
        if (!json_is_string(json))
            return expect(reader, "the name of an error");
        *(int *)at = error_from_name(json_string_value(json));
        return true;
    case FIELD_TIME:
        return get_time(json, at) || expect(reader, "[seconds, nanoseconds]");
    case FIELD_TEXT:
        return get_text(json, reader->arena, at) ||
               expect(reader, "a string, with % only in the escapes %01 to %FF");
    case FIELD_BYTES:
        return get_bytes(json, reader->arena, at) || expect(reader, "a string in base64");
    case FIELD_OPT:
        *(void **)at = arena_alloc(reader->arena, field->schema()->size);
        at = *(void **)at;
        break;
    case FIELD_ONE:
        break;
    }
    return get_object(reader, field->schema(), json, at);
}

static bool get_array(struct reader *reader, const struct field *field, json_t *json, void *value)
{
    if (!json_is_array(json))
        return expect(reader, "an array");
    size_t count = json_array_size(json), size = field_item_size(field);
    /* Reading ends at the first item that is no object, and json_bounds.c counts on that. */
    size_t room = field->kind == FIELD_ONE ? 0 : count;
    for (bool is_object = true; is_object && room < count; room++)
        is_object = json_typeof(json_array_get(json, room)) == JSON_OBJECT;
    char *items = room ? arena_alloc(reader->arena, room * size) : NULL;
    *(void **)((char *)value + field->offset) = items;
    *field_count(field, value) = count;
    for (size_t i = 0; i < count; i++) {
        if (!get_item(reader, field, json_array_get(json, i), items + i * size)) {
            char index[32];
            g_snprintf(index, sizeof index, "[%zu]", i);
            g_string_prepend(reader->path, index);
            return false;
        }
    }
    return true;
}

/* Our own messages name their fields in order, so the search starts after the last one found. */
static const struct field *find_field(const struct schema *schema, const char *name, size_t *next)
{
    for (size_t tried = 0; tried < schema->field_count; tried++) {
        const struct field *field = &schema->fields[*next];
        *next = *next + 1 == schema->field_count ? 0 : *next + 1;
        if (field->name[0] == name[0] && strcmp(field->name, name) == 0)
            return field;
    }
    return NULL;
}

static bool get_object(struct reader *reader, const struct schema *schema, json_t *json,
                       void *value)
{
    if (!json_is_object(json))
        return expect(reader, "an object");
    schema_clear(schema, value);
    size_t next = 0;
    for (void *at = json_object_iter(json); at; at = json_object_iter_next(json, at)) {
        const struct field *field = find_field(schema, json_object_iter_key(at), &next);
        json_t *member = json_object_iter_value(at);
        if (!field || json_is_null(member))
            continue;
        if (field->count_offset ? get_array(reader, field, member, value)
                                : get_item(reader, field, member, (char *)value + field->offset))
            continue;
        g_string_prepend(reader->path, field->name);
        g_string_prepend_c(reader->path, '.');
        return false;
    }
    return true;
}

int schema_from_json(const struct schema *schema, const char *text, size_t length,
                     struct arena *arena, void *value, struct error *error)
{
    json_error_t fault;
    json_t *json = json_loadb(text ? text : "", length, 0, &fault);
    if (!json)
        return error_set(error, -EINVAL, "malformed JSON at byte %d: %s", fault.position,
                         fault.text);
    struct reader reader = {.arena = arena};
    int code = 0;
    if (!get_object(&reader, schema, json, value)) {
        code = error_set(error, -EINVAL, "%s must be %s",
                         reader.path->len ? reader.path->str + 1 : "the message", reader.expected);
        g_string_free(reader.path, TRUE);
    }
    json_decref(json);
    return code;
}
