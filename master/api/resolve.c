/* /v1/resolve: from a path to an inode, for commands and for mounts of a subdirectory. */
#include <string.h>
#include <sys/stat.h>

#include "common/names.h"
#include "master/api/api.h"
#include "master/api/viewing.h"

enum {
    SYMLINKS_MAX = 40,
    PATH_LENGTH_MAX = 65535
};

/* Goes from the directory `at` to its entry `name`. */
static int step(struct viewing *viewing, const char *name, struct inode_row *at)
{
    if (strcmp(name, ".") == 0)
        return 0;
    if (strcmp(name, "..") == 0)
        return viewing_consult(viewing, at->attr.parent, at);
    int code = name_check(name, viewing->error);
    if (code < 0)
        return code;
    uint64_t ino = viewing_find(viewing, &at->attr, name);
    if (ino == 0)
        return error_set(viewing->error, -ENOENT, "%s does not exist", name);
    return viewing_consult(viewing, ino, at);
}

/* A symlink's absolute target starts at the cluster's root. */
static int walk(struct viewing *viewing, const char *path, struct inode_row *at)
{
    unsigned symlinks = 0;
    int code = 0;
    while (code == 0 && *path != '\0') {
        if (!S_ISDIR(at->attr.mode))
            return error_set(viewing->error, -ENOTDIR, "a part of the path is not a directory");
        path += strspn(path, "/");
        size_t length = strcspn(path, "/");
        if (length == 0)
            break;
        uint64_t directory = at->attr.ino;
        code = step(viewing, arena_printf(viewing->arena, "%.*s", (int)length, path), at);
        path += length;
        if (code < 0 || !S_ISLNK(at->attr.mode))
            continue;
        if (++symlinks > SYMLINKS_MAX)
            return error_set(viewing->error, -ELOOP, "too many levels of symbolic links");
        path = arena_printf(viewing->arena, "%s%s", at->target, path);
        code = viewing_consult(viewing, *path == '/' ? ROOT_INO : directory, at);
    }
    return code;
}

static int build_resolve(struct viewing *viewing, const void *request_in)
{
    const struct resolve_request *request = request_in;
    if (strlen(request->path) > PATH_LENGTH_MAX)
        return error_set(viewing->error, -ENAMETOOLONG, "a path has at most %d bytes",
                         PATH_LENGTH_MAX);
    struct inode_row at;
    int code = viewing_consult(viewing, request->ino != 0 ? request->ino : ROOT_INO, &at);
    if (code == 0)
        code = walk(viewing, request->path, &at);
    return code < 0 ? code : viewing_show(viewing, at.attr.ino, 0, NULL);
}

int api_resolve(struct http_exchange *exchange, const void *request, void *reply)
{
    return viewing_run(exchange, &(struct view_order){build_resolve, .request = request}, reply);
}
