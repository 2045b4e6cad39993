/* Refuses a request that would take too much to parse, before it is parsed: three bytes of JSON
 * can become hundreds in memory. */
#pragma once

#include "common/wire/schema.h"

enum {
    JSON_DEPTH_MAX = 32,
    JSON_PARSED_MAX = 256 << 20, /* bytes of memory, for one request */
};

/* What can be in a message, at any depth. */
struct json_shape {
    bool unbounded;      /* a list, or bytes */
    size_t largest_item; /* the size of the largest struct that is allocated for an object */
};

struct json_shape json_shape_of(const struct schema *schema);

/* Bounds on the memory that schema_from_json needs. */
struct json_cost {
    size_t peak;
    size_t kept; /* in the arena, afterwards */
};

/* `text` may be malformed. -EINVAL if it is nested too deeply, -EMSGSIZE if it costs too much. */
int json_bounds_check(struct json_shape shape, const char *text, size_t length,
                      struct json_cost *cost, struct error *error);
