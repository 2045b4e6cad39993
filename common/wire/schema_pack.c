/* The packed form, which the master stores.
 *
 *   number           7 bits a byte, lowest first; the top bit says that more follow
 *   struct           the number of fields that follow, then each; the rest are zero
 *   array            the number of items, then each
 *   BOOL U32 U64 ID  a number
 *   REAL             its IEEE 754 bits as a number
 *   TIME             the seconds, doubled, and inverted if negative; then the nanoseconds
 *   TEXT BYTES       the length, then the bytes
 *   CODE             its name as a TEXT
 *   OPT              0, or 1 and the struct */
#include <string.h>

#include "common/wire/schema.h"

static void put_number(GString *out, uint64_t number)
{
    for (; number >= 0x80; number >>= 7)
        g_string_append_c(out, (char)(number | 0x80));
    g_string_append_c(out, (char)number);
}

static void put_bytes(GString *out, const void *data, size_t length)
{
    put_number(out, length);
    if (length)
        g_string_append_len(out, data, (gssize)length);
}

static void put_text(GString *out, const char *text)
{
    put_bytes(out, text, text ? strlen(text) : 0);
}

static void put_time(GString *out, const struct timespec *time)
{
    uint64_t doubled = (uint64_t)time->tv_sec << 1;
    put_number(out, time->tv_sec < 0 ? ~doubled : doubled);
    put_number(out, (uint64_t)time->tv_nsec);
}

static void put_item(const struct field *field, const void *at, GString *out)
{
    uint64_t number;
    switch (field->kind) {
    case FIELD_BOOL:
        put_number(out, *(const bool *)at);
        break;
    case FIELD_U32:
        put_number(out, *(const uint32_t *)at);
        break;
    case FIELD_U64:
    case FIELD_ID:
    case FIELD_REAL:
        memcpy(&number, at, sizeof number);
        put_number(out, number);
        break;
    case FIELD_CODE:
        put_text(out, error_name(*(const int *)at));
        break;
    case FIELD_TIME:
        put_time(out, at);
        break;
    case FIELD_TEXT:
        put_text(out, *(const char *const *)at);
        break;
    case FIELD_BYTES:
        put_bytes(out, ((const struct bytes *)at)->data, ((const struct bytes *)at)->length);
        break;
    case FIELD_ONE:
        schema_pack(field->schema(), at, out);
        break;
    case FIELD_OPT:
        put_number(out, *(const void *const *)at != NULL);
        if (*(const void *const *)at)
            schema_pack(field->schema(), *(const void *const *)at, out);
        break;
    }
}

void schema_pack(const struct schema *schema, const void *value, GString *out)
{
    size_t fields = schema->field_count;
    while (fields && field_is_zero(&schema->fields[fields - 1], value))
        fields--;
    put_number(out, fields);
    for (const struct field *field = schema->fields; fields; fields--, field++) {
        const void *at = (const char *)value + field->offset;
        if (!field->count_offset) {
            put_item(field, at, out);
            continue;
        }
        size_t count = *field_count(field, value), size = field_item_size(field);
        put_number(out, count);
        for (size_t i = 0; i < count; i++)
            put_item(field, *(const char *const *)at + i * size, out);
    }
}

/* After a failure every read yields 0, so only the end needs to check. */
struct reader {
    const uint8_t *at;
    size_t left;
    struct arena *arena;
    bool failed;
    bool newer; /* the failure is a struct that goes on after the fields that we know */
};

static uint64_t get_number(struct reader *reader, uint64_t most)
{
    uint64_t number = 0;
    for (unsigned shift = 0; shift < 64 && reader->left; shift += 7) {
        uint8_t byte = *reader->at++;
        reader->left--;
        number |= (uint64_t)(byte & 0x7F) << shift;
        if (byte < 0x80 && number <= most)
            return number;
        if (byte < 0x80)
            break;
    }
    reader->failed = true;
    reader->left = 0;
    return 0;
}

/* A length or a count. Each thing counted takes a byte at least. */
static size_t get_count(struct reader *reader)
{
    size_t count = (size_t)get_number(reader, SIZE_MAX);
    if (count <= reader->left)
        return count;
    reader->failed = true;
    reader->left = 0;
    return 0;
}

static struct bytes get_bytes(struct reader *reader)
{
    size_t length = get_count(reader);
    if (!length)
        return (struct bytes){0};
    uint8_t *copy = arena_alloc(reader->arena, length + 1);
    memcpy(copy, reader->at, length);
    reader->at += length;
    reader->left -= length;
    return (struct bytes){copy, length};
}

static const char *get_text(struct reader *reader)
{
    struct bytes bytes = get_bytes(reader);
    return bytes.length ? (const char *)bytes.data : "";
}

static void get_time(struct reader *reader, struct timespec *time)
{
    uint64_t doubled = get_number(reader, UINT64_MAX);
    time->tv_sec = (time_t)(doubled & 1 ? ~(doubled >> 1) : doubled >> 1);
    time->tv_nsec = (long)get_number(reader, 999999999);
}

static void get_struct(struct reader *reader, const struct schema *schema, void *value);

static void get_item(struct reader *reader, const struct field *field, void *at)
{
    uint64_t number;
    switch (field->kind) {
    case FIELD_BOOL:
        *(bool *)at = get_number(reader, 1);
        break;
    case FIELD_U32:
        *(uint32_t *)at = (uint32_t)get_number(reader, UINT32_MAX);
        break;
    case FIELD_U64:
    case FIELD_ID:
    case FIELD_REAL:
        number = get_number(reader, UINT64_MAX);
        memcpy(at, &number, sizeof number);
        break;
    case FIELD_CODE:
        *(int *)at = error_from_name(get_text(reader));
        break;
    case FIELD_TIME:
        get_time(reader, at);
        break;
    case FIELD_TEXT:
        *(const char **)at = get_text(reader);
        break;
    case FIELD_BYTES:
        *(struct bytes *)at = get_bytes(reader);
        break;
    case FIELD_ONE:
        get_struct(reader, field->schema(), at);
        break;
    case FIELD_OPT:
        if (get_number(reader, 1)) {
            *(void **)at = arena_alloc(reader->arena, field->schema()->size);
            get_struct(reader, field->schema(), *(void **)at);
        }
        break;
    }
}

static void get_struct(struct reader *reader, const struct schema *schema, void *value)
{
    schema_clear(schema, value);
    size_t fields = get_count(reader), known = MIN(fields, schema->field_count);
    for (const struct field *field = schema->fields; field < schema->fields + known; field++) {
        void *at = (char *)value + field->offset;
        if (!field->count_offset) {
            get_item(reader, field, at);
            continue;
        }
        size_t count = get_count(reader), size = field_item_size(field);
        char *items = count ? arena_alloc(reader->arena, count * size) : NULL;
        *(void **)at = items;
        *field_count(field, value) = count;
        for (size_t i = 0; i < count; i++)
            get_item(reader, field, items + i * size);
    }
    if (fields > known && !reader->failed) {
        reader->newer = reader->left >= fields - known;
        reader->failed = true;
        reader->left = 0;
    }
}

int schema_unpack(const struct schema *schema, struct bytes packed, struct arena *arena,
                  void *value)
{
    struct reader reader = {.at = packed.data, .left = packed.length, .arena = arena};
    get_struct(&reader, schema, value);
    if (reader.newer)
        return -EPROTONOSUPPORT;
    return reader.failed || reader.left ? -E_DAMAGED : 0;
}
