/* /v1/resolve: from a path to an inode, for commands and for mounts of a subdirectory.
 *
 * Outside its subtree, a confined token walks only the directories that lead down to it. Every
 * other step there fails alike, so a path cannot test for a name on its way in. */
#include <string.h>
#include <sys/stat.h>

#include "common/wire/names.h"
#include "master/api/api.h"
#include "master/api/viewing.h"
#include "master/state/reach.h"
#include "master/store/entries.h"

enum {
    SYMLINKS_MAX = 40,
    PATH_LENGTH_MAX = 65535
};

struct walk {
    struct viewing *viewing;
    struct inode_row at;
    uint64_t *lineage; /* of the subtree; just the root for a token without one */
    size_t depth;      /* of the subtree */
    size_t above;      /* how far `at` is above the subtree; 0 inside */
};

static int refuse_outside(const struct walk *walk)
{
    return error_set(walk->viewing->error, -ENOENT,
                     "it does not exist, or is outside the subtree of these credentials");
}

static int go_to_root(struct walk *walk)
{
    walk->viewing->entered = true;
    walk->above = walk->depth;
    return viewing_consult(walk->viewing, ROOT_INO, &walk->at);
}

static int go_up(struct walk *walk)
{
    struct viewing *viewing = walk->viewing;
    const struct attr *at = &walk->at.attr;
    if (at->nlink != 0 && (walk->above > 0 || at->ino == walk->lineage[walk->depth]))
        walk->above = MIN(walk->above + 1, walk->depth);
    /* The parent of a removed directory may be anywhere by now. */
    else if (!reach_inode(viewing->txn, viewing->warrant, at->parent))
        return refuse_outside(walk);
    return viewing_consult(viewing, at->parent, &walk->at);
}

/* Goes from the directory `at` to its entry `name`. */
static int step(struct walk *walk, const char *name)
{
    struct viewing *viewing = walk->viewing;
    int code = walk->above == 0 ? viewing_permit(viewing, &walk->at.attr, X_OK) : 0;
    if (code < 0 || strcmp(name, ".") == 0)
        return code;
    if (strcmp(name, "..") == 0)
        return go_up(walk);
    code = name_check(name, viewing->error);
    if (code < 0)
        return code;
    uint64_t ino = viewing_find(viewing, &walk->at.attr, name);
    if (walk->above > 0 && ino != walk->lineage[walk->depth - --walk->above])
        return refuse_outside(walk);
    if (ino == 0)
        return error_set(viewing->error, -ENOENT, "%s does not exist", name);
    return viewing_consult(viewing, ino, &walk->at);
}

/* A symlink's absolute target starts at the cluster's root. */
static int follow(struct walk *walk, const char *path)
{
    struct viewing *viewing = walk->viewing;
    struct inode_row *at = &walk->at;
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
        code = step(walk, arena_printf(viewing->arena, "%.*s", (int)length, path));
        path += length;
        if (code < 0 || !S_ISLNK(at->attr.mode))
            continue;
        if (++symlinks > SYMLINKS_MAX)
            return error_set(viewing->error, -ELOOP, "too many levels of symbolic links");
        path = arena_printf(viewing->arena, "%s%s", at->target, path);
        code = *path == '/' ? go_to_root(walk) : viewing_consult(viewing, directory, at);
    }
    return code == 0 && walk->above > 0 ? refuse_outside(walk) : code;
}

static int build_resolve(struct viewing *viewing, const void *request_in)
{
    const struct resolve_request *request = request_in;
    if (strlen(request->path) > PATH_LENGTH_MAX)
        return error_set(viewing->error, -ENAMETOOLONG, "a path has at most %d bytes",
                         PATH_LENGTH_MAX);
    struct walk walk = {.viewing = viewing};
    uint64_t subtree = viewing->warrant ? viewing->warrant->subtree : ROOT_INO;
    walk.depth = entries_lineage(viewing->txn, subtree, viewing->arena, &walk.lineage) - 1;
    int code = request->ino > ROOT_INO ? viewing_consult(viewing, request->ino, &walk.at)
                                       : go_to_root(&walk);
    if (code == 0)
        code = follow(&walk, request->path);
    return code < 0 ? code : viewing_show(viewing, walk.at.attr.ino, 0, NULL);
}

int api_resolve(struct http_exchange *exchange, const void *request, void *reply)
{
    return viewing_run(exchange, &(struct view_order){build_resolve, .request = request}, reply);
}
