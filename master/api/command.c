#include "master/api/command.h"

#include <string.h>
#include <sys/stat.h>

#include "common/env/clock.h"
#include "common/wire/inode_numbers.h"
#include "common/wire/names.h"
#include "master/journal/committer.h"
#include "master/session/queues.h"

enum {
    PARTS_MAX = 4096
};

int command_read(struct http_exchange *exchange, const struct reading_order *order,
                 const void *request, void *reply)
{
    struct master *master = exchange->context;
    const struct warrant *warrant = warrant_of(exchange->principal, exchange->arena);
    const struct actor actor = warrant_actor(warrant, order->actor, exchange->arena);
    struct reading reading = {
        .arena = exchange->arena, .error = exchange->error, .warrant = warrant, .actor = &actor};
    int code = order->flush
                   ? queues_flush(master->sessions, clock_ms() + REQUEST_WAIT_MS, exchange->error)
                   : 0;
    if (code == 0)
        code = store_begin_read(master->store, &reading.txn, exchange->error);
    if (code != 0)
        return warrant_hush(warrant, code, exchange->error);
    code = reach_check(reading.txn, warrant, order->ino, reading.error);
    if (code == 0)
        code = access_directory(reading.txn, &actor, order->ino, order->access, reading.arena,
                                &reading.directory, reading.error);
    if (code == 0)
        code = order->read(&reading, request, reply);
    int failure = store_end(reading.txn, exchange->error);
    return failure < 0 ? failure : code;
}

int command_check_live(const struct reading *reading)
{
    return ino_is_live(reading->directory.attr.ino)
               ? 0
               : error_set(reading->error, -EROFS, "this does not work inside a snapshot");
}

int command_split_path(const char *path, struct arena *arena, struct path_parts *parts,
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

const char *command_type_name(uint32_t mode)
{
    if (S_ISREG(mode))
        return "file";
    if (S_ISDIR(mode))
        return "directory";
    return S_ISLNK(mode) ? "symlink" : "special";
}
