/* What an HTTP server lets its callers use. docs/reference/security.md states these. */
#pragma once

#include "common/base/options.h"

enum {
    HTTP_JSON_BODY_MAX = 32 << 20,   /* of a request that can hold a list */
    HTTP_SHORT_BODY_MAX = 256 << 10, /* of any other */
    HTTP_OPEN_BODY_MAX = 4 << 10,    /* of one that needs no token */
    HTTP_STRANGERS_MAX = 1024,       /* connections that have shown no token or grant yet */
    HTTP_PROGRESS_BYTES = 4 << 10,   /* less than this does not restart a body's clock */
};

struct http_limits {
    uint64_t connections; /* that have shown a token or a grant */
    uint64_t peer_connections;
    uint64_t header_timeout_ms;
    uint64_t idle_timeout_ms;
};

#define HTTP_LIMITS_DEFAULT ((struct http_limits){16384, 4096, 10000, 120000})

/* The rows for a `struct http_limits limits` in the settings struct `type`. */
// clang-format off
#define HTTP_LIMIT_OPTIONS(type) \
    {"max_connections", OPTION_NUMBER, offsetof(type, limits.connections), "16384", \
     .help = "connections of callers with a token or a grant", .min = 1, .max = 1000000}, \
    {"max_peer_connections", OPTION_NUMBER, offsetof(type, limits.peer_connections), "4096", \
     .help = "the same, from one IP address", .min = 1, .max = 1000000}, \
    {"header_timeout", OPTION_DURATION, offsetof(type, limits.header_timeout_ms), "10s", \
     .help = "how long a caller that has shown no token or grant may take to send a request", \
     .min = 100, .max = 3600000}, \
    {"idle_timeout", OPTION_DURATION, offsetof(type, limits.idle_timeout_ms), "2m", \
     .help = "how long any other connection may stand still", .min = 100, .max = 86400000}
// clang-format on
