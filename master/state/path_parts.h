/* The names in a path that a command has sent. */
#pragma once

#include "common/base/arena.h"
#include "common/base/error.h"

/* Splits a path that is relative to a directory. It may be empty, but have no "." or "..". */
struct path_parts {
    const char **names;
    size_t names_count;
};
int path_parts_split(const char *path, struct arena *arena, struct path_parts *parts,
                     struct error *error);
