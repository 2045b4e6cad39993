/* /v1/versions: what a path has led to in the snapshots of the directories above it. */
#include <sys/stat.h>

#include "common/base/order.h"
#include "master/api/commands/command.h"
#include "master/state/snapshots.h"
#include "master/store/entries.h"
#include "master/store/inodes.h"

struct sighting {
    uint64_t epoch;
    uint64_t origin;
    uint64_t data_version;
    struct file_version version;
};

/* False if the actor finds nothing but a directory there. */
static bool follow(struct reading *reading, uint64_t from, const char *const *names, size_t count,
                   struct inode_row *at)
{
    bool found = inodes_peek(reading->txn, from, reading->arena, at);
    for (size_t i = 0; found && i < count; i++)
        found = S_ISDIR(at->attr.mode) &&
                access_allows(reading->txn, reading->actor, &at->attr, X_OK) &&
                inodes_peek(reading->txn, entries_find(reading->txn, at->attr.ino, names[i]),
                            reading->arena, at);
    return found && !S_ISDIR(at->attr.mode);
}

static struct sighting sighting_of(uint64_t epoch, const struct attr *attr, const char *path)
{
    return (struct sighting){epoch,
                             ino_origin(attr->ino),
                             attr->data_version,
                             {path, .size = attr->size, .mtime = attr->mtime}};
}

static const char *join_all(struct arena *arena, const char *start, const char *const *names,
                            size_t count)
{
    g_autoptr(GString) path = g_string_new(start);
    for (size_t i = 0; i < count; i++)
        g_string_append_printf(path, "%s%s", g_str_has_suffix(path->str, "/") ? "" : "/", names[i]);
    return arena_text(arena, path->str);
}

/* Looks in the snapshots of the directory that the first `depth` names lead to. */
static void look_in(struct reading *reading, uint64_t directory, const struct path_parts *path,
                    size_t depth, GArray *sightings)
{
    struct arena *arena = reading->arena;
    const char *const *rest = path->names + depth;
    size_t count = path->names_count - depth;
    struct snapshot_list list = {0};
    snapshots_list(reading->txn, directory, arena, &list);
    for (size_t i = 0; i < list.snapshots_count; i++) {
        const struct snapshot_info *info = &list.snapshots[i];
        struct snapshot_row row;
        struct inode_row file;
        if (!history_snapshot(reading->txn, info->ino, arena, &row) ||
            !follow(reading, info->ino, rest, count, &file))
            continue;
        const char *top = join_all(arena, join_all(arena, "/", path->names, depth),
                                   (const char *[]){SNAPSHOTS_NAME, info->name}, 2);
        struct sighting seen =
            sighting_of(row.epoch, &file.attr, join_all(arena, top, rest, count));
        seen.version.snapshot = info->name;
        seen.version.taken = info->created;
        g_array_append_val(sightings, seen);
    }
}

static int compare_epochs(const void *left, const void *right)
{
    const struct sighting *a = left, *b = right;
    return ORDER(a->epoch, b->epoch);
}

static void list_distinct(GArray *sightings, struct arena *arena, struct version_list *list)
{
    g_array_sort(sightings, compare_epochs);
    struct sighting *all = (struct sighting *)sightings->data;
    size_t distinct = 0;
    for (guint i = 0; i < sightings->len; i++) {
        size_t same = distinct;
        while (same > 0 && (all[same - 1].origin != all[i].origin ||
                            all[same - 1].data_version != all[i].data_version))
            same--;
        if (same > 0)
            all[same - 1].version.current = all[i].version.current;
        else
            all[distinct++] = all[i];
    }
    for (size_t i = 0; i < distinct; i++)
        *ARENA_PUSH(arena, list->versions) = all[i].version;
}

static int read_versions(struct reading *reading, const void *request_in, void *reply)
{
    const struct path_request *request = request_in;
    struct version_list *list = reply;
    struct arena *arena = reading->arena;
    list->base = entries_path(reading->txn, request->ino, arena);
    const char *whole = path_join(arena, list->base, request->path);
    struct path_parts path;
    int code = command_check_live(reading);
    if (code == 0)
        code = path_parts_split(whole, arena, &path, reading->error);
    if (code != 0)
        return code;

    g_autoptr(GArray) sightings = g_array_new(false, false, sizeof(struct sighting));
    struct inode_row at = {0};
    bool below = false; /* the walk has passed the request's directory */
    bool found = inodes_peek(reading->txn, ROOT_INO, arena, &at);
    for (size_t depth = 0; found && depth < path.names_count; depth++) {
        below = below || at.attr.ino == request->ino;
        bool allowed = access_allows(reading->txn, reading->actor, &at.attr, X_OK);
        if (allowed && at.attr.has_snapshots &&
            reach_below(reading->txn, reading->warrant, at.attr.ino))
            look_in(reading, at.attr.ino, &path, depth, sightings);
        found = (allowed || !below) &&
                inodes_peek(reading->txn,
                            entries_find(reading->txn, at.attr.ino, path.names[depth]), arena, &at);
    }
    if (found && S_ISDIR(at.attr.mode) && sightings->len == 0)
        return error_set(reading->error, -EISDIR, "it is a directory; name a file");
    if (found && !S_ISDIR(at.attr.mode)) {
        struct sighting live = sighting_of(UINT64_MAX, &at.attr, whole);
        live.version.current = true;
        g_array_append_val(sightings, live);
    }
    list_distinct(sightings, arena, list);
    return list->versions_count > 0
               ? 0
               : error_set(reading->error, -ENOENT, "there is no such file, now or in a snapshot");
}

int api_versions(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct path_request *request = request_in;
    const struct reading_order order = {request->ino, &request->actor, X_OK,
                                        true,         read_versions,   request->path};
    return command_read(exchange, &order, request, reply);
}
