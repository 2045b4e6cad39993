#include "fuse/mount/mapping.h"

#include "fuse/mount/dispatch.h"

#include <unistd.h>

enum {
    OPENED_TO_RUN = 040, /* the kernel's FMODE_EXEC, among the flags of an open */
    NOBODY = 65534,
};

static bool has_nobody(const struct id_map *map)
{
    return id_outward(map, NOBODY) != ID_UNMAPPED;
}

void mapping_start(struct daemon *daemon)
{
    daemon->warrant = client_warrant(daemon->client);
    daemon->as_mapped = daemon->warrant;
    daemon->as_mapped.mapping = MAP_ALL;
    if (!daemon->request->inner_ids)
        id_maps_read(&daemon->ids);
    daemon->stand_in_uid = has_nobody(&daemon->ids.users) ? NOBODY : geteuid();
    daemon->stand_in_gid = has_nobody(&daemon->ids.groups) ? NOBODY : getegid();
}

bool mapping_replaces_kernel(const struct daemon *daemon)
{
    return daemon->warrant.mapping == MAP_ALL;
}

void mapping_begin(struct call *call)
{
    const struct daemon *daemon = call->daemon;
    uid_t inner = fuse_req_ctx(call->req)->uid;
    if (id_maps_are_used(&daemon->ids) && (inner == 0 || inner == daemon->stand_in_uid))
        call->as_outside = (struct warrant){
            .subtree = ROOT_INO, .mapping = MAP_ALL, .uid = call_uid(call), .gid = call_gid(call)};
}

const struct warrant *mapping_of_call(const struct call *call)
{
    const struct daemon *daemon = call->daemon;
    if (daemon->warrant.mapping == MAP_NONE)
        return NULL;
    return call_uid(call) == 0 ? &daemon->as_mapped : &daemon->warrant;
}

static const struct warrant *judge_of(const struct call *call)
{
    return warrant_is_squashed(&call->as_outside) && !mapping_replaces_kernel(call->daemon)
               ? &call->as_outside
               : mapping_of_call(call);
}

void mapping_show_owner(const struct daemon *daemon, struct attr *attr)
{
    uint32_t uid = id_inward(&daemon->ids.users, attr->uid);
    uint32_t gid = id_inward(&daemon->ids.groups, attr->gid);
    bool stands_in = daemon->stand_in_uid == NOBODY || uid != ID_UNMAPPED ||
                     (attr->mode & (S_IWGRP | S_IWOTH)) ||
                     (mapping_replaces_kernel(daemon) && attr->uid == daemon->warrant.uid);
    attr->uid = uid == ID_UNMAPPED && stands_in ? daemon->stand_in_uid : uid;
    attr->gid = gid == ID_UNMAPPED && stands_in ? daemon->stand_in_gid : gid;
}

/* Whether the kernel has seen the inode's true owner, and so has judged the caller rightly. */
static bool is_left_to_kernel(const struct call *call, const struct attr *attr)
{
    const struct id_maps *ids = &call->daemon->ids;
    return judge_of(call) == &call->as_outside &&
           id_inward(&ids->users, attr->uid) != ID_UNMAPPED &&
           id_inward(&ids->groups, attr->gid) != ID_UNMAPPED;
}

struct asking {
    struct call *call;
    struct arena *arena;
};

static int get_guarded(void *context, uint64_t ino, struct guarded *inode)
{
    const struct asking *asking = context;
    struct call *call = asking->call;
    int code = client_guarded(call->client, &call->caller, ino, asking->arena, inode);
    if (code == 0 && is_left_to_kernel(call, &inode->attr))
        *inode = (struct guarded){.attr = {ino, .mode = (inode->attr.mode & S_IFMT) | ACCESSPERMS,
                                           .uid = call->as_outside.uid}};
    return code;
}

static int find_name(void *context, uint64_t directory, const char *name, uint64_t *ino)
{
    const struct asking *asking = context;
    return client_find(asking->call->client, &asking->call->caller, directory, name, ino);
}

int mapping_check(struct call *call, uint64_t ino, uint32_t wanted)
{
    const struct warrant *warrant = judge_of(call);
    if (!warrant_is_squashed(warrant))
        return 0;
    SCOPED_ARENA(arena);
    struct guarded inode;
    int code = get_guarded(&(struct asking){call, &arena}, ino, &inode);
    return code != 0 ? code : permissions_check(warrant, &inode, wanted, NULL);
}

int mapping_check_owner(struct call *call, uint64_t ino)
{
    const struct warrant *warrant = judge_of(call);
    if (!warrant_is_squashed(warrant))
        return 0;
    SCOPED_ARENA(arena);
    struct guarded inode;
    int code = get_guarded(&(struct asking){call, &arena}, ino, &inode);
    return code != 0 || permissions_own(warrant, &inode.attr) ? code : -EPERM;
}

int mapping_check_open(struct call *call, uint64_t ino, int flags)
{
    int access = flags & O_ACCMODE;
    /* The mount may have been remounted rw, and a refusal at close would come too late. */
    if (access != O_RDONLY && call->daemon->warrant.read_only)
        return -EROFS;
    uint32_t wanted = (access != O_WRONLY ? R_OK : 0) | (access != O_RDONLY ? W_OK : 0);
    return mapping_check(call, ino, flags & OPENED_TO_RUN ? X_OK : wanted);
}

int mapping_judge(struct call *call, const struct op *op)
{
    if (dispatch_memo(NULL)->state == MEMO_REPEATED) /* a predecessor has allowed and done it */
        return 0;
    const struct warrant *warrant = judge_of(call);
    if (!warrant)
        return 0;
    uint64_t subject = op->setattr ? op->setattr->ino : op->setxattr ? op->setxattr->ino : 0;
    if (subject != 0 && warrant == &call->as_outside) {
        struct client_stat stat;
        int code = client_getattr(call->client, &call->caller, subject, &stat);
        if (code < 0 || is_left_to_kernel(call, &stat.attr))
            return code;
    }
    SCOPED_ARENA(arena);
    const struct inode_source source = {&(struct asking){call, &arena}, get_guarded, find_name};
    return permissions_judge(warrant, op, &source, NULL);
}
