/* Who signs the cluster's certificates, and for how long. */
#pragma once

#include "common/base/options.h"

struct authority_settings {
    const char *certificates; /* a file of the operator's authorities, or NULL */
    const char *key;          /* a file with the key of the first of them, or NULL */
    uint64_t lifetime_ms;
    bool tls_off; /* the master's `tls` is off, so credentials must say that */
};

/* The rows for a `struct authority_settings authority` in the settings struct `type`. */
// clang-format off
#define AUTHORITY_OPTIONS(type) \
    {"tls_ca", OPTION_TEXT, offsetof(type, authority.certificates), NULL, .value = "FILE", \
     .help = "your own authority's certificate, which goes into all new credentials"}, \
    {"tls_ca_key", OPTION_TEXT, offsetof(type, authority.key), NULL, .value = "FILE", \
     .help = "its key, to sign servers' certificates with"}, \
    {"tls_lifetime", OPTION_DURATION, offsetof(type, authority.lifetime_ms), "30d", \
     .help = "of the certificates that the master signs; they are renewed halfway", \
     .min = 2000, .max = UINT64_C(3650) * 24 * 3600 * 1000}
// clang-format on
