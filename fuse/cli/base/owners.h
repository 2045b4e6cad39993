/* Users and groups as this machine calls them. `kind` is "user" or "group". */
#pragma once

#include <stdint.h>

#include "common/base/arena.h"
#include "common/base/error.h"

/* From a name or a number. -EINVAL if it is neither. */
int owners_parse(const char *kind, const char *text, uint32_t *id, struct error *error);
/* The name, or else the number. */
const char *owners_name(const char *kind, uint32_t id, struct arena *arena);
