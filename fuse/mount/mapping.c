#include "fuse/mount/mapping.h"

enum {
    OPENED_TO_RUN = 040 /* the kernel's FMODE_EXEC, among the flags of an open */
};

void mapping_start(struct daemon *daemon)
{
    daemon->warrant = client_warrant(daemon->client);
    daemon->as_mapped = daemon->warrant;
    daemon->as_mapped.mapping = MAP_ALL;
}

bool mapping_replaces_kernel(const struct daemon *daemon)
{
    return daemon->warrant.mapping == MAP_ALL;
}

const struct warrant *mapping_of_call(const struct call *call)
{
    const struct daemon *daemon = call->daemon;
    if (daemon->warrant.mapping == MAP_NONE)
        return NULL;
    return fuse_req_ctx(call->req)->uid == 0 ? &daemon->as_mapped : &daemon->warrant;
}

struct asking {
    struct call *call;
    struct arena *arena;
};

static int get_guarded(void *context, uint64_t ino, struct guarded *inode)
{
    const struct asking *asking = context;
    return client_guarded(asking->call->client, &asking->call->caller, ino, asking->arena, inode);
}

static int find_name(void *context, uint64_t directory, const char *name, uint64_t *ino)
{
    const struct asking *asking = context;
    return client_find(asking->call->client, &asking->call->caller, directory, name, ino);
}

int mapping_check(struct call *call, uint64_t ino, uint32_t wanted)
{
    const struct warrant *warrant = mapping_of_call(call);
    if (!warrant_is_squashed(warrant))
        return 0;
    SCOPED_ARENA(arena);
    struct guarded inode;
    int code = get_guarded(&(struct asking){call, &arena}, ino, &inode);
    return code != 0 ? code : permissions_check(warrant, &inode, wanted, NULL);
}

int mapping_check_owner(struct call *call, uint64_t ino)
{
    const struct warrant *warrant = mapping_of_call(call);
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
    const struct warrant *warrant = mapping_of_call(call);
    if (!warrant)
        return 0;
    SCOPED_ARENA(arena);
    const struct inode_source source = {&(struct asking){call, &arena}, get_guarded, find_name};
    return permissions_judge(warrant, op, &source, NULL);
}
