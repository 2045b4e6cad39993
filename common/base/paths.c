#include "common/base/paths.h"

#include <glib.h>
#include <stdbool.h>
#include <string.h>

const char *path_below(const char *top, const char *path)
{
    size_t length = strcmp(top, "/") == 0 ? 0 : strlen(top);
    if (strncmp(path, top, length) != 0 || (path[length] != '\0' && path[length] != '/'))
        return NULL;
    return path + length + (path[length] == '/' ? 1 : 0);
}

const char *path_join(struct arena *arena, const char *directory, const char *name)
{
    bool slash = directory[0] != '\0' && name[0] != '\0' && !g_str_has_suffix(directory, "/");
    return arena_printf(arena, "%s%s%s", directory, slash ? "/" : "", name);
}
