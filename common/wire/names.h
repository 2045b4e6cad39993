/* Names are bytes: anything but '/' and NUL. */
#pragma once

#include <glib.h>
#include <stdint.h>

#include "common/base/error.h"

/* What users call a directory's default schedule of snapshots. */
#define SCHEDULE_DEFAULT "auto"

/* -ENAMETOOLONG, or -EINVAL for "", ".", ".." and a name with a slash. */
int name_check(const char *name, struct error *error);

/* The name's place in a listing, and the directory offset that follows it. It depends on no other
 * entry, so offsets survive any change. Above NAME_COOKIE_FIRST and below 2^62. Stored. */
uint64_t name_cookie(uint64_t seed, const char *name);
enum {
    NAME_COOKIE_FIRST = 2
}; /* 1 and 2 follow "." and ".." */

/* Appends `name` with control characters, backslashes and bytes that are not UTF-8 as \xNN. */
void name_print(GString *out, const char *name);
