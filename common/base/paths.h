/* Paths as text. Neither function looks at any filesystem, or knows of "." and "..". */
#pragma once

#include "common/base/arena.h"

/* "DIRECTORY/NAME", where either may be empty. */
const char *path_join(struct arena *arena, const char *directory, const char *name);

/* What follows `top` in `path`, without a leading slash; NULL unless that is `top` or below it. */
const char *path_below(const char *top, const char *path);
