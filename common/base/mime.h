/* MIME types by extension. The table is built in, so that every master gives the same answer.
 * Patterns are a shell's, and case does not matter. */
#pragma once

#include <stdbool.h>

bool mime_matches(const char *pattern, const char *name);
bool mime_is_known(const char *pattern); /* some name would match it */
