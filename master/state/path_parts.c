#include "master/state/path_parts.h"

#include <string.h>

#include "common/wire/messages.h"
#include "common/wire/names.h"

enum {
    PARTS_MAX = 4096
};

int path_parts_split(const char *path, struct arena *arena, struct path_parts *parts,
                     struct error *error)
{
    *parts = (struct path_parts){0};
    for (path += strspn(path, "/"); *path != '\0'; path += strspn(path, "/")) {
        size_t length = strcspn(path, "/");
        const char *name = arena_printf(arena, "%.*s", (int)MIN(length, NAME_LENGTH_MAX + 1), path);
        int code = name_check(name, error);
        if (code < 0)
            return code;
        if (parts->names_count == PARTS_MAX)
            return error_set(error, -ENAMETOOLONG, "a path has at most %d parts", PARTS_MAX);
        *ARENA_PUSH(arena, parts->names) = name;
        path += length;
    }
    return 0;
}
