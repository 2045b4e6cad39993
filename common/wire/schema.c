/* What the codecs share: the size, the zero and the copy of a field. */
#include "common/wire/schema.h"

#include <string.h>

size_t field_item_size(const struct field *field)
{
    switch (field->kind) {
    case FIELD_BOOL:
        return sizeof(bool);
    case FIELD_U32:
        return sizeof(uint32_t);
    case FIELD_U64:
    case FIELD_ID:
        return sizeof(uint64_t);
    case FIELD_REAL:
        return sizeof(double);
    case FIELD_CODE:
        return sizeof(int);
    case FIELD_TIME:
        return sizeof(struct timespec);
    case FIELD_TEXT:
    case FIELD_OPT:
        return sizeof(void *);
    case FIELD_BYTES:
        return sizeof(struct bytes);
    case FIELD_ONE:
        break;
    }
    return field->schema()->size;
}

bool field_is_zero(const struct field *field, const void *value)
{
    const void *at = (const char *)value + field->offset;
    if (field->count_offset)
        return *field_count(field, value) == 0;
    switch (field->kind) {
    case FIELD_BOOL:
        return !*(const bool *)at;
    case FIELD_U32:
        return *(const uint32_t *)at == 0;
    case FIELD_U64:
    case FIELD_ID:
        return *(const uint64_t *)at == 0;
    case FIELD_REAL:
        return *(const double *)at == 0;
    case FIELD_CODE:
        return *(const int *)at == 0;
    case FIELD_TIME:
        return !((const struct timespec *)at)->tv_sec && !((const struct timespec *)at)->tv_nsec;
    case FIELD_TEXT:
        return !*(const char *const *)at || !**(const char *const *)at;
    case FIELD_BYTES:
        return ((const struct bytes *)at)->length == 0;
    case FIELD_OPT:
        return *(const void *const *)at == NULL;
    case FIELD_ONE:
        break;
    }
    const struct schema *schema = field->schema();
    for (size_t i = 0; i < schema->field_count; i++)
        if (!field_is_zero(&schema->fields[i], at))
            return false;
    return true;
}

static void empty_texts(const struct schema *schema, void *value)
{
    for (size_t i = 0; i < schema->field_count; i++) {
        const struct field *field = &schema->fields[i];
        void *at = (char *)value + field->offset;
        if (field->kind == FIELD_TEXT && !field->count_offset)
            *(const char **)at = "";
        else if (field->kind == FIELD_ONE && !field->count_offset)
            empty_texts(field->schema(), at);
    }
}

void schema_clear(const struct schema *schema, void *value)
{
    memset(value, 0, schema->size);
    empty_texts(schema, value);
}

static void own_fields(const struct schema *schema, void *value, struct arena *arena);

/* Points the item at copies of whatever it points to now. */
static void own_item(const struct field *field, void *at, struct arena *arena)
{
    if (field->kind == FIELD_TEXT) {
        const char **text = at;
        *text = *text && **text ? arena_text(arena, *text) : "";
    } else if (field->kind == FIELD_BYTES) {
        struct bytes *bytes = at;
        bytes->data = bytes->length ? arena_copy(arena, bytes->data, bytes->length) : NULL;
    } else if (field->kind == FIELD_ONE) {
        own_fields(field->schema(), at, arena);
    } else if (field->kind == FIELD_OPT && *(void **)at) {
        *(void **)at = arena_copy(arena, *(void **)at, field->schema()->size);
        own_fields(field->schema(), *(void **)at, arena);
    }
}

static void own_fields(const struct schema *schema, void *value, struct arena *arena)
{
    for (size_t i = 0; i < schema->field_count; i++) {
        const struct field *field = &schema->fields[i];
        void *at = (char *)value + field->offset;
        if (!field->count_offset) {
            own_item(field, at, arena);
            continue;
        }
        size_t count = *field_count(field, value), size = field_item_size(field);
        char *items = count ? arena_copy(arena, *(void **)at, count * size) : NULL;
        *(void **)at = items;
        for (size_t item = 0; item < count; item++)
            own_item(field, items + item * size, arena);
    }
}

void schema_copy(const struct schema *schema, const void *from, struct arena *arena, void *to)
{
    memmove(to, from, schema->size);
    own_fields(schema, to, arena);
}
