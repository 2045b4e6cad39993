/* Sizes and times as people write them. */
#pragma once

#include <stdint.h>

#include "common/base/error.h"

/* Each gives -EINVAL with a message that quotes `text` and shows the expected form. */
int units_parse_number(const char *text, uint64_t *number, struct error *error);
/* "4096", "64MiB", "1.5 GiB". K, M, G, T and P count in 1,024s; kB, MB and so on in 1,000s. */
int units_parse_size(const char *text, uint64_t *bytes, struct error *error);
/* "500ms", "2s", "1h30m", "30d". Only 0 goes without a unit. */
int units_parse_duration(const char *text, uint64_t *ms, struct error *error);

struct units_text {
    char text[32];
};

/* Exact, in the largest unit that divides the value, so that it parses back the same. */
struct units_text units_size_text(uint64_t bytes);
struct units_text units_duration_text(uint64_t ms);

/* Rounded, for listings: "1.5 GiB". */
struct units_text units_size_rounded(uint64_t bytes);
