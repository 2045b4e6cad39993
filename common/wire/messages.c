/* Reads the declarations a second time, as tables for the codecs. */
#include "common/wire/messages.h"

// clang-format off
#define MESSAGE(name) \
    const struct schema *name##_schema(void) { \
        typedef struct name self; \
        static const struct field fields[] = {
#define END(name) \
        }; \
        static const struct schema schema = {#name, sizeof(self), fields, G_N_ELEMENTS(fields)}; \
        return &schema; \
    }
#define SINGLE(x, kind, schema) {#x, kind, offsetof(self, x), 0, schema},
#define ARRAY(x, kind, schema) {#x, kind, offsetof(self, x), offsetof(self, x##_count), schema},
#define BOOL(x) SINGLE(x, FIELD_BOOL, NULL)
#define U32(x) SINGLE(x, FIELD_U32, NULL)
#define U64(x) SINGLE(x, FIELD_U64, NULL)
#define ID(x) SINGLE(x, FIELD_ID, NULL)
#define REAL(x) SINGLE(x, FIELD_REAL, NULL)
#define CODE(x) SINGLE(x, FIELD_CODE, NULL)
#define TIME(x) SINGLE(x, FIELD_TIME, NULL)
#define TEXT(x) SINGLE(x, FIELD_TEXT, NULL)
#define BYTES(x) SINGLE(x, FIELD_BYTES, NULL)
#define ONE(type, x) SINGLE(x, FIELD_ONE, type##_schema)
#define OPT(type, x) SINGLE(x, FIELD_OPT, type##_schema)
#define LIST(type, x) ARRAY(x, FIELD_ONE, type##_schema)
#define U64S(x) ARRAY(x, FIELD_U64, NULL)
#define IDS(x) ARRAY(x, FIELD_ID, NULL)
#define TEXTS(x) ARRAY(x, FIELD_TEXT, NULL)
#define ROUTE(name, path, request, reply, style, access) \
    const struct route *route_##name(void) { \
        static const struct route route = { \
            path, request##_schema, reply##_schema, JSON_STYLE_##style, ACCESS_##access}; \
        return &route; \
    }
#include "common/messages/all.def"
// clang-format on
