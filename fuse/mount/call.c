/* From a kernel request to a caller. */
#include <fcntl.h>

#include "common/env/clock.h"
#include "common/wire/inode_numbers.h"
#include "fuse/mount/daemon.h"
#include "fuse/mount/loop/loop.h"
#include "fuse/mount/mapping.h"
#include "fuse/mount/process.h"

static bool is_gone(void *context)
{
    const struct call *call = context;
    pid_t thread = fuse_req_ctx(call->req)->pid;
    if (fuse_session_exited(call->daemon->session))
        return true;
    /* Of a process outside our pid namespace, we know only that it got some signal. */
    return thread ? process_is_dying(thread, clock_ms() - call->began_ms)
                  : fuse_req_interrupted(call->req);
}

static void begin(struct call *call, fuse_req_t req, bool waits)
{
    struct daemon *daemon = fuse_req_userdata(req);
    const struct client_settings *settings = &daemon->request->client;
    uint64_t now = clock_ms();
    *call =
        (struct call){.began_ms = now,
                      .daemon = daemon,
                      .client = daemon->client,
                      .caller = {settings->soft ? now + settings->timeout_ms : 0, is_gone, call},
                      .req = req,
                      .opcode = loop_slot()->opcode};
    call->kernel = kernel_cache_begin(daemon->cache, &call->caller, fuse_req_ctx(req)->pid, waits);
    mapping_begin(call);
}

void call_begin(struct call *call, fuse_req_t req)
{
    begin(call, req, true);
}

void call_begin_detached(struct call *call, fuse_req_t req)
{
    begin(call, req, false);
}

uint64_t call_ino(const struct call *call, fuse_ino_t nodeid)
{
    return nodeid == FUSE_ROOT_ID ? call->daemon->root : nodeid;
}

/* So that a backup program finds the same numbers in each snapshot that is mounted for it. */
uint64_t call_shown_ino(const struct call *call, uint64_t ino)
{
    return ino_is_in_snapshot(call->daemon->root) ? ino_origin(ino) : ino;
}

uint32_t call_uid(const struct call *call)
{
    return id_outward(&call->daemon->ids.users, fuse_req_ctx(call->req)->uid);
}

uint32_t call_gid(const struct call *call)
{
    return id_outward(&call->daemon->ids.groups, fuse_req_ctx(call->req)->gid);
}

struct actor call_actor(const struct call *call, struct arena *arena)
{
    struct actor actor = {.uid = call_uid(call), .mapped = true};
    *ARENA_PUSH(arena, actor.groups) = call_gid(call);
    int room = fuse_req_getgroups(call->req, 0, NULL);
    gid_t *groups = ARENA_NEW(arena, gid_t, (size_t)MAX(room, 1));
    int count = room > 0 ? fuse_req_getgroups(call->req, room, groups) : 0;
    for (int i = 0; i < MIN(room, count); i++)
        *ARENA_PUSH(arena, actor.groups) = id_outward(&call->daemon->ids.groups, groups[i]);
    return actor;
}

bool call_is_unprivileged(const struct call *call)
{
    const struct warrant *warrant = mapping_of_call(call);
    return (warrant && warrant->mapping == MAP_ALL ? warrant->uid : call_uid(call)) != 0;
}

bool call_is_in_group(const struct call *call, gid_t group)
{
    const struct warrant *warrant = mapping_of_call(call);
    if (warrant && warrant->mapping == MAP_ALL)
        return warrant->gid == group;
    if (call_gid(call) == group)
        return true;
    SCOPED_ARENA(arena);
    const struct actor actor = call_actor(call, &arena);
    for (size_t i = 0; i < actor.groups_count; i++)
        if (actor.groups[i] == group)
            return true;
    return false;
}

/* FUSE itself clears only a setgid bit that the group can execute with. */
bool call_must_drop_setgid(const struct call *call, uint64_t ino)
{
    struct client_stat stat;
    return call_is_unprivileged(call) && client_peek(call->client, ino, &stat) &&
           (stat.attr.mode & S_ISGID) && !S_ISDIR(stat.attr.mode) &&
           !call_is_in_group(call, stat.attr.gid);
}

bool call_keeps_atime(const struct call *call, int flags)
{
    return call->daemon->request->client.atime != ATIME_NEVER && !(flags & O_NOATIME);
}

void call_note_read(const struct call *call, uint64_t ino, int flags)
{
    if (call_keeps_atime(call, flags))
        client_note_read(call->client, ino);
}
