/* The routes that read the store without regard to leases. */
#include <sys/stat.h>

#include "master/api/api.h"
#include "master/chunks/cluster/cluster.h"
#include "master/chunks/cluster/lost_chunks.h"
#include "master/chunks/cluster/room.h"
#include "master/fsck/check.h"
#include "master/state/quotas.h"
#include "master/state/reach.h"
#include "master/store/chunks.h"
#include "master/store/inodes.h"
#include "master/usage/usage.h"

enum {
    LOCATE_MAX = 65536,
    CONFINED_LOCATE_MAX = 256, /* each may take a search of the chunk's files */
};

int api_locate(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct api *api = exchange->context;
    const struct locate_request *request = request_in;
    struct chunk_map *map = reply;
    const struct warrant *warrant = warrant_of(exchange->principal, exchange->arena);
    size_t most = warrant_confines(warrant) ? CONFINED_LOCATE_MAX : LOCATE_MAX;
    if (request->chunks_count > most)
        return error_set(exchange->error, -EINVAL, "chunks: at most %zu at a time", most);
    struct txn *txn;
    int code = store_begin_read(api->store, &txn, exchange->error);
    if (code < 0)
        return code;
    for (size_t i = 0; i < request->chunks_count; i++) {
        struct chunk_row row;
        if (chunks_get(txn, request->chunks[i], exchange->arena, &row) &&
            reach_chunk(txn, warrant, request->chunks[i]))
            *ARENA_PUSH(exchange->arena, map->chunks) =
                (struct chunk_location){.chunk = request->chunks[i], .length = row.length};
    }
    cluster_locate(api->cluster, map, exchange->arena);
    lost_chunks_mark(api->cluster, map);
    return store_end(txn, exchange->error);
}

int api_statfs(struct http_exchange *exchange, const void *request, void *reply)
{
    const struct api *api = exchange->context;
    struct space *space = reply;
    struct txn *txn;
    room_measure(api->cluster, space, NULL);
    int code = store_begin_read(api->store, &txn, exchange->error);
    if (code < 0)
        return code;
    space->inodes = store_header(txn)->inodes;
    const struct warrant *warrant = warrant_of(exchange->principal, exchange->arena);
    uint64_t ino = ((const struct view_request *)request)->ino;
    if (warrant && warrant->subtree != ROOT_INO) {
        const struct usage_row used = usage_total(txn, warrant->subtree);
        space->inodes = used.files + used.directories + 1;
    }
    struct inode_row inode;
    if (inodes_find(txn, ino, exchange->arena, &inode) && !S_ISDIR(inode.attr.mode))
        ino = inode.link_parent;
    quotas_narrow_space(
        txn, warrant_confines(warrant) && !reach_below(txn, warrant, ino) ? warrant->subtree : ino,
        space);
    return store_end(txn, exchange->error);
}

int api_check_metadata(struct http_exchange *exchange, const void *request, void *reply)
{
    (void)request;
    const struct api *api = exchange->context;
    struct txn *txn;
    int code = store_begin_read(api->store, &txn, exchange->error);
    if (code < 0)
        return code;
    check_metadata(txn, exchange->arena, reply);
    return store_end(txn, exchange->error);
}
