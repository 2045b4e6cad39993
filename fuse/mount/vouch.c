/* The user gets no more than the mount gives anyway:
 *
 * 1. A request is about the inode that the user has opened, so the kernel has checked the way to it
 *    and the right to read it.
 * 2. Its actor is who the kernel says, and the master checks everything below that inode.
 * 3. It is outside the mount's session, and its reply is rid of all that would let bytes be read.
 * 4. Nothing is changed through a read-only mount. */
#include "fuse/mount/vouch.h"

#include <string.h>

#include "fuse/client/credentials.h"
#include "fuse/mount/daemon.h"
#include "fuse/mount/mount_table.h"

static const struct route *(*const allowed[])(void) = {
    route_status,
    route_getattr,
    route_extents,
    route_policy,
    route_snapshot_create,
    route_snapshot_list,
    route_snapshot_delete,
    route_snapshot_diff,
    route_snapshot_restore,
    route_snapshot_schedule,
    route_versions,
    route_trash_list,
    route_trash_restore,
    route_trash_empty,
    route_usage,
    route_quota,
    route_history_usage,
    route_find,
    route_watch,
};

static const struct route *find_allowed(const char *path)
{
    for (size_t i = 0; i < G_N_ELEMENTS(allowed); i++)
        if (strcmp(allowed[i]()->path, path) == 0)
            return allowed[i]();
    return NULL;
}

bool vouch_allows(const struct route *route)
{
    return find_allowed(route->path) != NULL;
}

static void *field_of(const struct schema *schema, void *value, const char *name)
{
    for (size_t i = 0; i < schema->field_count; i++)
        if (strcmp(schema->fields[i].name, name) == 0)
            return (char *)value + schema->fields[i].offset;
    return NULL;
}

/* An ioctl does not tell which mount point it came through, so all that the caller has must allow
 * writing. */
static bool caller_may_write(const struct call *call, struct arena *arena)
{
    g_autofree char *text = NULL;
    const char *path = arena_printf(arena, "/proc/%d/mountinfo", fuse_req_ctx(call->req)->pid);
    if (!g_file_get_contents(path, &text, NULL, NULL))
        return false;
    struct mount_table table;
    mount_table_parse(text, arena, &table);
    bool seen = false;
    for (size_t i = 0; i < table.entries_count; i++) {
        if (table.entries[i].device != call->daemon->device)
            continue;
        if (!g_str_has_prefix(table.entries[i].options, "rw"))
            return false;
        seen = true;
    }
    return seen;
}

static int prepare(const struct call *call, uint64_t ino, const struct route *route, void *request,
                   struct arena *arena, struct error *error)
{
    const uint64_t *about = field_of(route->request(), request, "ino");
    if (about && *about != ino)
        return error_set(error, -EACCES, "the request is not about the file that was opened");
    struct actor *actor = field_of(route->request(), request, "actor");
    if (actor)
        *actor = call_actor(call, arena);
    uint64_t *session = field_of(route->request(), request, "session");
    if (session)
        *session = 0;
    if (route->access != ACCESS_READ && !caller_may_write(call, arena))
        return error_set(error, -EROFS, "the mount is read-only, here or at another mount point");
    return 0;
}

static void keep_only_places(struct view *view)
{
    /* The file may be open only for writing. */
    for (size_t i = 0; i < view->inodes_count; i++)
        view->inodes[i].sha256 = (struct bytes){0};
    const struct chunk_map *map = &view->map;
    *view = (struct view){.inodes = view->inodes,
                          .inodes_count = view->inodes_count,
                          .map = {.chunks = map->chunks,
                                  .chunks_count = map->chunks_count,
                                  .servers = map->servers,
                                  .servers_count = map->servers_count}};
}

int vouch_call(struct call *call, uint64_t ino, const GString *request, GString *reply,
               struct error *error)
{
    SCOPED_ARENA(arena);
    size_t length = strcspn(request->str, "\n");
    const struct route *route =
        find_allowed(arena_printf(&arena, "%.*s", (int)length, request->str));
    if (!route)
        return error_set(error, -EACCES, "a mount does not ask that for its users");
    void *asked = arena_alloc(&arena, route->request()->size);
    struct master_call master = {route, asked, arena_alloc(&arena, route->reply()->size), &arena,
                                 0};
    int code = schema_from_json(route->request(), request->str + length, request->len - length,
                                &arena, asked, error);
    if (code == 0)
        code = prepare(call, ino, route, asked, &arena, error);
    call->caller.deadline_ms = 0; /* the command has a timeout of its own */
    if (code == 0)
        code = client_call_master(call->client, &call->caller, &master, error);
    if (code == 0 && route->reply == view_schema)
        keep_only_places(master.reply);
    if (code == 0)
        schema_to_json(route->reply(), master.reply, JSON_STYLE_SPARSE, reply);
    return code;
}
