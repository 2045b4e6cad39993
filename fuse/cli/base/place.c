#include "fuse/cli/base/place.h"

#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "fuse/cli/base/watchdog.h"
#include "fuse/mount/id_map.h"

struct actor place_this_user(struct arena *arena)
{
    struct id_maps ids;
    id_maps_read(&ids);
    struct actor actor = {.uid = id_outward(&ids.users, geteuid())};
    *ARENA_PUSH(arena, actor.groups) = id_outward(&ids.groups, getegid());
    int count = getgroups(0, NULL);
    gid_t *groups = ARENA_NEW(arena, gid_t, (size_t)MAX(count, 1));
    count = getgroups(MAX(count, 1), groups);
    for (int i = 0; i < count; i++)
        *ARENA_PUSH(arena, actor.groups) = id_outward(&ids.groups, groups[i]);
    return actor;
}

int place_open(struct place *place, struct cli *cli, const char *text, uint64_t timeout_ms)
{
    *place = (struct place){.text = text, .below = "", .actor = place_this_user(&cli->arena)};
    struct view view;
    int code = target_open(&place->target, cli, text, timeout_ms);
    if (code == 0)
        code = target_resolve(&place->target, &view);
    if (code != 0)
        return code;
    place->ino = view.inodes[0].attr.ino;
    place->local = place_is_remote(text) ? NULL : text;
    return S_ISDIR(view.inodes[0].attr.mode)
               ? 0
               : error_set(&cli->error, -ENOTDIR, "%s is not a directory", text);
}

/* A symlink at the end is itself what is meant. */
static const char *nearest_directory(const char *text, struct arena *arena, const char **below)
{
    char *path = arena_text(arena, text);
    struct stat status;
    *below = "";
    for (bool last = true;
         (last ? lstat(path, &status) : stat(path, &status)) < 0 || !S_ISDIR(status.st_mode);
         last = false) {
        for (size_t end = strlen(path); end > 1 && path[end - 1] == '/'; end--)
            path[end - 1] = '\0';
        g_autofree char *name = g_path_get_basename(path);
        g_autofree char *parent = g_path_get_dirname(path);
        if (strcmp(parent, path) == 0)
            break;
        *below = strcmp(name, ".") == 0 ? *below : path_join(arena, name, *below);
        path = arena_text(arena, parent);
    }
    g_autofree char *real = realpath(path, NULL);
    return real ? arena_text(arena, real) : path;
}

/* Confined credentials do not reach the root, so the place goes down to the first that they do. */
static int enter_subtree(struct place *place, struct arena *arena)
{
    const char *path = place->below;
    for (size_t end = 0;; end += 1 + strcspn(path + end + 1, "/")) {
        struct view view;
        const struct resolve_request request = {.path =
                                                    arena_printf(arena, "/%.*s", (int)end, path)};
        int code = target_call(&place->target, route_resolve(), &request, &view);
        if (code == 0 && view.inodes_count > 0) {
            place->ino = view.inodes[0].attr.ino;
            place->below = path + end + strspn(path + end, "/");
        }
        if (code != -ENOENT)
            return code;
        if (path[end] == '\0')
            return error_wrap(&place->target.cli->error, code, "%s", place->text);
    }
}

bool place_is_remote(const char *text)
{
    return source_is_meant(text) && (strstr(text, ":/") || access(text, F_OK) < 0);
}

int place_open_path(struct place *place, struct cli *cli, const char *text, uint64_t timeout_ms)
{
    if (place_is_remote(text)) {
        *place =
            (struct place){.text = text, .ino = ROOT_INO, .actor = place_this_user(&cli->arena)};
        int code = target_open(&place->target, cli, text, timeout_ms);
        g_autofree char *path =
            g_canonicalize_filename(code == 0 ? place->target.source.path : "/", "/");
        place->below = arena_text(&cli->arena, path + strspn(path, "/"));
        return code < 0 ? code : enter_subtree(place, &cli->arena);
    }
    const char *below;
    struct watchdog watchdog;
    watchdog_start(&watchdog, cli->table->program, text, timeout_ms);
    const char *local = nearest_directory(text, &cli->arena, &below);
    watchdog_stop(&watchdog);
    int code = place_open(place, cli, local, timeout_ms);
    place->text = text;
    place->below = below;
    place->local = local;
    return code;
}

void place_close(struct place *place)
{
    target_close(&place->target);
}

int place_call(struct place *place, const struct route *route, const void *request,
               struct arena *arena, void *reply)
{
    struct cli *cli = place->target.cli;
    int code = target_call_in(&place->target, arena, route, request, reply);
    return code < 0 && code != -ETIMEDOUT ? error_wrap(&cli->error, code, "%s", place->text) : code;
}

static bool on_one_device(const char *left, const char *right)
{
    struct stat a;
    struct stat b;
    return stat(left, &a) == 0 && stat(right, &b) == 0 && a.st_dev == b.st_dev;
}

const char *place_show(const struct place *place, const char *base, const char *path,
                       struct arena *arena)
{
    const char *local = place->local;
    while (local && !path_below(base, path) && strcmp(base, "/") != 0 && base[0] == '/') {
        g_autofree char *local_parent = g_path_get_dirname(local);
        g_autofree char *base_parent = g_path_get_dirname(base);
        local = on_one_device(local, local_parent) ? arena_text(arena, local_parent) : NULL;
        base = arena_text(arena, base_parent);
    }
    const char *below = path_below(base, path);
    return local && below ? path_join(arena, local, below)
                          : arena_printf(arena, "%s:%s", place->target.source.masters, path);
}

struct time_text place_time_text(struct timespec time)
{
    struct time_text text = {"?"};
    struct tm parts;
    if (localtime_r(&time.tv_sec, &parts))
        strftime(text.text, sizeof text.text, "%Y-%m-%d %H:%M:%S", &parts);
    return text;
}
