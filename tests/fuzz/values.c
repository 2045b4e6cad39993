#include "tests/fuzz/values.h"

#include <float.h>
#include <math.h>
#include <string.h>

enum {
    DEPTH_MAX = 4
};

// clang-format off
static const struct schema *(*const schemas[])(void) = {
#define MESSAGE(name) name##_schema,
#define END(name)
#define BOOL(x)
#define U32(x)
#define U64(x)
#define ID(x)
#define REAL(x)
#define CODE(x)
#define TIME(x)
#define TEXT(x)
#define BYTES(x)
#define ONE(type, x)
#define OPT(type, x)
#define LIST(type, x)
#define U64S(x)
#define IDS(x)
#define TEXTS(x)
#define ROUTE(...)
#include "common/messages/all.def"
};
// clang-format on

const struct schema *values_take_schema(struct bytes *input)
{
    g_autofree char *name = fuzz_take_line(input);
    for (size_t i = 0; i < G_N_ELEMENTS(schemas); i++)
        if (strcmp(schemas[i]()->name, name) == 0)
            return schemas[i]();
    return NULL;
}

const struct schema *values_pick_schema(GRand *random, GString *out)
{
    const struct schema *schema = schemas[fuzz_below(random, G_N_ELEMENTS(schemas))]();
    g_string_append_printf(out, "%s\n", schema->name);
    return schema;
}

struct maker {
    GRand *random;
    struct arena *arena;
    int depth;
};

static void make_struct(struct maker maker, const struct schema *schema, void *value);

static void make_item(struct maker maker, const struct field *field, void *at)
{
    static const int codes[] = {0, -ENOENT, -EDQUOT, -E_SEALED, -E_GRANT_EXPIRED};
    GRand *random = maker.random;
    const char *text = NULL;
    switch (field->kind) {
    case FIELD_BOOL:
        *(bool *)at = fuzz_below(random, 2);
        break;
    case FIELD_U32:
        *(uint32_t *)at = (uint32_t)fuzz_number(random, UINT32_MAX);
        break;
    case FIELD_U64:
    case FIELD_ID:
        *(uint64_t *)at = fuzz_number(random, field->kind == FIELD_ID ? UINT64_MAX : INT64_MAX);
        break;
    case FIELD_REAL:
        *(double *)at = g_rand_double_range(random, -1, 1);
        *(double *)at = ldexp(*(double *)at, (int)fuzz_number(random, 1023));
        if (fuzz_below(random, 16) == 0)
            *(double *)at = DBL_MAX;
        break;
    case FIELD_CODE:
        *(int *)at = codes[fuzz_below(random, G_N_ELEMENTS(codes))];
        break;
    case FIELD_TIME:
        ((struct timespec *)at)->tv_sec = (time_t)fuzz_number(random, UINT64_MAX);
        ((struct timespec *)at)->tv_nsec = (long)fuzz_number(random, 999999999);
        break;
    case FIELD_TEXT:
        *(const char **)at = fuzz_awkward_text(random, 6, maker.arena);
        break;
    case FIELD_BYTES:
        text = fuzz_awkward_text(random, 6, maker.arena);
        *(struct bytes *)at = (struct bytes){(const uint8_t *)text, strlen(text) + 1};
        break;
    case FIELD_OPT:
        *(void **)at = arena_alloc(maker.arena, field->schema()->size);
        make_struct(maker, field->schema(), *(void **)at);
        break;
    case FIELD_ONE:
        make_struct(maker, field->schema(), at);
        break;
    }
}

static void make_struct(struct maker maker, const struct schema *schema, void *value)
{
    schema_clear(schema, value);
    maker.depth++;
    for (size_t i = 0; i < schema->field_count && maker.depth <= DEPTH_MAX; i++) {
        const struct field *field = &schema->fields[i];
        void *at = (char *)value + field->offset;
        if (fuzz_below(maker.random, schema->field_count) > 5)
            continue;
        if (!field->count_offset) {
            make_item(maker, field, at);
            continue;
        }
        size_t count = 1 + fuzz_below(maker.random, 3), size = field_item_size(field);
        char *items = arena_alloc(maker.arena, count * size);
        *(void **)at = items;
        *field_count(field, value) = count;
        for (size_t j = 0; j < count; j++)
            make_item(maker, field, items + j * size);
    }
}

void *values_generate(GRand *random, const struct schema *schema, struct arena *arena)
{
    void *value = arena_alloc(arena, schema->size);
    make_struct((struct maker){random, arena, 0}, schema, value);
    return value;
}

static bool bytes_equal(const struct bytes *a, const struct bytes *b)
{
    return a->length == b->length && (a->length == 0 || memcmp(a->data, b->data, a->length) == 0);
}

static bool items_equal(const struct field *field, const void *a, const void *b)
{
    switch (field->kind) {
    case FIELD_REAL:
        return memcmp(a, b, sizeof(double)) == 0 ||
               fabs(*(const double *)a - *(const double *)b) <= fabs(*(const double *)a) * 1e-14;
    case FIELD_TEXT:
        return strcmp(*(const char *const *)a, *(const char *const *)b) == 0;
    case FIELD_BYTES:
        return bytes_equal(a, b);
    case FIELD_ONE:
        return values_equal(field->schema(), a, b);
    case FIELD_OPT:
        a = *(const void *const *)a;
        b = *(const void *const *)b;
        return a && b ? values_equal(field->schema(), a, b) : a == b;
    default:
        return memcmp(a, b, field_item_size(field)) == 0;
    }
}

bool values_equal(const struct schema *schema, const void *a, const void *b)
{
    for (size_t i = 0; i < schema->field_count; i++) {
        const struct field *field = &schema->fields[i];
        const char *left = (const char *)a + field->offset,
                   *right = (const char *)b + field->offset;
        size_t count = 1, size = field_item_size(field);
        if (field->count_offset) {
            count = *field_count(field, a);
            if (count != *field_count(field, b))
                return false;
            left = *(const char *const *)(const void *)left;
            right = *(const char *const *)(const void *)right;
        }
        for (size_t j = 0; j < count; j++)
            if (!items_equal(field, left + j * size, right + j * size))
                return false;
    }
    return true;
}
