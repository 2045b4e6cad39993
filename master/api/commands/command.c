#include "master/api/commands/command.h"

#include <string.h>
#include <sys/stat.h>

#include "common/wire/inode_numbers.h"
#include "common/wire/names.h"
#include "master/commit/committer.h"
#include "master/store/entries.h"

/* The last directory on the order's path that exists. */
static uint64_t find_flushed_tree(struct store *store, const struct reading_order *order)
{
    SCOPED_ARENA(arena);
    struct path_parts path;
    struct txn *txn;
    if (!order->path || path_parts_split(order->path, &arena, &path, NULL) < 0 ||
        store_begin_read(store, &txn, NULL) < 0)
        return order->ino;
    uint64_t directory = order->ino;
    struct entry entry;
    for (size_t i = 0; i < path.names_count && entries_get(txn, directory, path.names[i], &entry) &&
                       S_ISDIR(entry.type);
         i++)
        directory = entry.ino;
    return store_end(txn, NULL) < 0 ? order->ino : directory;
}

int command_read(struct http_exchange *exchange, const struct reading_order *order,
                 const void *request, void *reply)
{
    const struct api *api = exchange->context;
    const struct warrant *warrant = warrant_of(exchange->principal, exchange->arena);
    const struct actor actor = warrant_actor(warrant, order->actor, exchange->arena);
    struct reading reading = {
        .arena = exchange->arena, .error = exchange->error, .warrant = warrant, .actor = &actor};
    int code = order->flush ? api_flush_queues(exchange, find_flushed_tree(api->store, order)) : 0;
    if (code == 0)
        code = store_begin_read(api->store, &reading.txn, exchange->error);
    if (code != 0)
        return warrant_redact(warrant, code, exchange->error);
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

int command_check_overseer(const struct reading *reading)
{
    return access_is_admin(reading->txn, reading->actor)
               ? command_check_live(reading)
               : error_set(
                     reading->error, -EPERM,
                     "only root, or the owner of the cluster's root, may see that of everyone");
}

bool command_covers(const struct reading *reading, uint64_t directory)
{
    return reach_below(reading->txn, &(struct warrant){.subtree = reading->directory.attr.ino},
                       directory);
}

const char *command_type_name(uint32_t mode)
{
    if (S_ISREG(mode))
        return "file";
    if (S_ISDIR(mode))
        return "directory";
    return S_ISLNK(mode) ? "symlink" : "special";
}
