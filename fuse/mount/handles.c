#include "fuse/mount/handles.h"

#include <string.h>

#include "common/wire/inode_numbers.h"

void handles_start(struct daemon *daemon)
{
    struct client_counters counters;
    client_count(daemon->client, &counters);
    daemon->generation = (uint32_t)(counters.cluster ^ counters.cluster >> 32);
}

/* The thread that has looked up ".." in a .snapshots opens that parent next. One word for each is
 * enough, since a search that is missed only fails with ESTALE, and a false one only lists
 * .snapshots. */
static uint64_t mark_of(const struct call *call, uint64_t directory)
{
    return (uint64_t)fuse_req_ctx(call->req)->pid * INO_LIVE_END + directory;
}

static void expect_search(const struct call *call, uint64_t directory)
{
    struct daemon *daemon = call->daemon;
    daemon->searches[daemon->searches_begun++ % SEARCHES_MAX] = mark_of(call, directory);
}

bool handles_seek_snapshots(const struct call *call, uint64_t directory)
{
    struct daemon *daemon = call->daemon;
    for (size_t i = 0; i < MIN(daemon->searches_begun, (uint64_t)SEARCHES_MAX); i++)
        if (atomic_compare_exchange_strong(&daemon->searches[i],
                                           &(uint64_t){mark_of(call, directory)}, 0))
            return true;
    return false;
}

/* The mount's root has no node id but FUSE_ROOT_ID, and no other inode can have that one. */
static int recognize(struct call *call, uint64_t ino, struct client_stat *stat)
{
    uint64_t root = call->daemon->root;
    if (ino == 0 || ino > INT64_MAX || (ino == ROOT_INO && root != ROOT_INO))
        return -ESTALE;
    return kernel_cache_recognize(&call->kernel, ino, root, stat);
}

static int recognize_parent(struct call *call, uint64_t ino, struct client_stat *stat)
{
    int code = client_getattr(call->client, &call->caller, ino, stat);
    if (code < 0 || stat->attr.nlink == 0)
        return code < 0 ? code : -ESTALE;
    code = recognize(call, ino == call->daemon->root ? ino : stat->attr.parent, stat);
    if (code == 0 && ino_is_shelf(ino))
        expect_search(call, stat->attr.ino);
    return code;
}

bool handles_look_up(struct call *call, fuse_ino_t nodeid, const char *name)
{
    bool upwards = strcmp(name, "..") == 0;
    if (!upwards && strcmp(name, ".") != 0)
        return false;
    struct client_stat stat;
    uint64_t ino = call_ino(call, nodeid), root = call->daemon->root;
    int code = -ESTALE;
    if (ino != root || nodeid == FUSE_ROOT_ID)
        code = upwards ? recognize_parent(call, ino, &stat) : recognize(call, ino, &stat);
    if (code < 0 || stat.attr.ino != root) {
        reply_entry(call, code, &stat);
        return true;
    }
    struct fuse_entry_param entry = entry_from_stat(call, &stat);
    entry.ino = FUSE_ROOT_ID;
    entry.generation = 0;
    fuse_reply_entry(call->req, &entry);
    return true;
}
