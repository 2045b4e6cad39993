/* Turns the structs of messages.h into JSON and into packed bytes, and back.
 *
 * A .def file in messages/ declares each struct once, between MESSAGE(name) and END(name):
 *
 *   field          C type                 JSON
 *   BOOL(x)        bool                   true
 *   U32(x)         uint32_t               7
 *   U64(x)         uint64_t, under 2^63   7
 *   ID(x)          uint64_t               "00000000000000a7"
 *   REAL(x)        double                 0.25
 *   CODE(x)        int, 0 or negative     "ENOENT"
 *   TIME(x)        struct timespec        [seconds, nanoseconds]
 *   TEXT(x)        const char *           a string; '%' and bytes that are not UTF-8 become %XX
 *   BYTES(x)       struct bytes           base64
 *   ONE(type, x)   struct type            an object
 *   OPT(type, x)   struct type *          an object, or absent for NULL
 *   LIST(type, x), U64S(x), IDS(x), TEXTS(x)     arrays: a pointer `x` and a size_t `x_count`
 *
 * An absent field is zero, and an unknown one is ignored. A decoded TEXT is never NULL; one to be
 * encoded may be. The packed form is for storage: the number of fields, then each in order, with
 * trailing zero fields left off. So a stored struct may gain fields at its end, and only there. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <time.h>

#include "common/base/arena.h"
#include "common/base/error.h"

struct bytes {
    const uint8_t *data;
    size_t length;
};

enum field_kind {
    FIELD_BOOL,
    FIELD_U32,
    FIELD_U64,
    FIELD_ID,
    FIELD_REAL,
    FIELD_CODE,
    FIELD_TIME,
    FIELD_TEXT,
    FIELD_BYTES,
    FIELD_ONE,
    FIELD_OPT,
};

struct field {
    const char *name;
    enum field_kind kind;
    size_t offset;
    size_t count_offset;                  /* not 0 for an array of `kind` */
    const struct schema *(*schema)(void); /* for FIELD_ONE and FIELD_OPT */
};

struct schema {
    const char *name;
    size_t size;
    const struct field *fields;
    size_t field_count;
};

enum json_style {
    JSON_STYLE_SPARSE, /* zero fields are left out */
    JSON_STYLE_FULL,   /* every field but an absent OPT: for people and their scripts */
};

void schema_to_json(const struct schema *schema, const void *value, enum json_style style,
                    GString *out);
/* Overwrites all of `value`, whose pointers then lead into `arena`. -EINVAL names the field. */
int schema_from_json(const struct schema *schema, const char *text, size_t length,
                     struct arena *arena, void *value, struct error *error);

void schema_pack(const struct schema *schema, const void *value, GString *out);
/* -E_DAMAGED, or -EPROTONOSUPPORT for unknown fields. `arena` may be NULL without pointers. */
int schema_unpack(const struct schema *schema, struct bytes packed, struct arena *arena,
                  void *value);

/* A deep copy into `arena`. */
void schema_copy(const struct schema *schema, const void *from, struct arena *arena, void *to);

/* For the codecs. */
size_t field_item_size(const struct field *field);
bool field_is_zero(const struct field *field, const void *value);
void schema_clear(const struct schema *schema, void *value);

static inline size_t *field_count(const struct field *field, const void *value)
{
    return (size_t *)((const char *)value + field->count_offset);
}
