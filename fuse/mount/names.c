/* The kernel's calls on names. */
#include <stdio.h>

#include "fuse/mount/daemon.h"
#include "fuse/mount/handles.h"
#include "fuse/mount/mapping.h"

static void handle_lookup(fuse_req_t req, fuse_ino_t parent, const char *name)
{
    struct call call;
    struct client_stat stat;
    call_begin(&call, req);
    if (handles_look_up(&call, parent, name))
        return;
    int code = mapping_check(&call, call_ino(&call, parent), X_OK);
    if (code == 0)
        code = kernel_cache_lookup(&call.kernel, call_ino(&call, parent), name, &stat);
    /* A directory that has been destroyed has no names. */
    reply_entry(&call, code == -ESTALE ? -ENOENT : code, &stat);
}

static void handle_forget_multi(fuse_req_t req, size_t count, struct fuse_forget_data *forgets)
{
    const struct daemon *daemon = fuse_req_userdata(req);
    for (size_t i = 0; i < count; i++)
        if (forgets[i].ino != FUSE_ROOT_ID)
            kernel_cache_forget(daemon->cache, forgets[i].ino, forgets[i].nlookup);
    fuse_reply_none(req);
}

static void handle_forget(fuse_req_t req, fuse_ino_t nodeid, uint64_t times)
{
    handle_forget_multi(req, 1, &(struct fuse_forget_data){nodeid, times});
}

struct op_create create_for_call(const struct call *call, fuse_ino_t parent, const char *name,
                                 mode_t mode)
{
    return (struct op_create){.parent = call_ino(call, parent),
                              .name = name,
                              .mode = mode,
                              .umask = fuse_req_ctx(call->req)->umask,
                              .uid = call_uid(call),
                              .gid = call_gid(call)};
}

static void make(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode, dev_t rdev,
                 const char *target)
{
    struct call call;
    struct client_stat stat;
    call_begin(&call, req);
    struct op_create create = create_for_call(&call, parent, name, mode);
    create.rdev = S_ISBLK(mode) || S_ISCHR(mode) ? rdev : 0;
    create.target = target;
    int code = mapping_judge(&call, &(struct op){.create = &create});
    if (code == 0)
        code = client_create(call.client, &call.caller, &create, &stat, NULL, NULL);
    if (code == 0)
        kernel_cache_created(&call.kernel, create.parent, name, &stat);
    reply_entry(&call, code, &stat);
}

static void handle_mknod(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode,
                         dev_t rdev)
{
    make(req, parent, name, mode, rdev, NULL);
}

static void handle_mkdir(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode)
{
    make(req, parent, name, S_IFDIR | mode, 0, NULL);
}

static void handle_symlink(fuse_req_t req, const char *target, fuse_ino_t parent, const char *name)
{
    make(req, parent, name, S_IFLNK | 0777, 0, target);
}

static void handle_link(fuse_req_t req, fuse_ino_t nodeid, fuse_ino_t parent, const char *name)
{
    struct call call;
    struct client_stat stat;
    call_begin(&call, req);
    struct op_link link = {call_ino(&call, nodeid), call_ino(&call, parent), name};
    int code = mapping_judge(&call, &(struct op){.link = &link});
    reply_entry(&call, code < 0 ? code : kernel_cache_link(&call.kernel, &link, &stat), &stat);
}

static void remove_name(fuse_req_t req, fuse_ino_t parent, const char *name, bool directory)
{
    struct call call;
    call_begin(&call, req);
    struct op_unlink unlink = {call_ino(&call, parent), name, directory};
    int code = mapping_judge(&call, &(struct op){.unlink = &unlink});
    reply_code(&call, code < 0 ? code : client_unlink(call.client, &call.caller, &unlink));
}

static void handle_unlink(fuse_req_t req, fuse_ino_t parent, const char *name)
{
    remove_name(req, parent, name, false);
}

static void handle_rmdir(fuse_req_t req, fuse_ino_t parent, const char *name)
{
    remove_name(req, parent, name, true);
}

static void handle_rename(fuse_req_t req, fuse_ino_t parent, const char *name,
                          fuse_ino_t new_parent, const char *new_name, unsigned flags)
{
    struct call call;
    call_begin(&call, req);
    struct op_rename rename = {.parent = call_ino(&call, parent),
                               .name = name,
                               .new_parent = call_ino(&call, new_parent),
                               .new_name = new_name,
                               .no_replace = flags & RENAME_NOREPLACE,
                               .exchange = flags & RENAME_EXCHANGE,
                               .whiteout = flags & RENAME_WHITEOUT};
    if (rename.whiteout) {
        rename.uid = call_uid(&call);
        rename.gid = call_gid(&call);
    }
    bool known = (flags & ~(unsigned)(RENAME_NOREPLACE | RENAME_EXCHANGE | RENAME_WHITEOUT)) == 0;
    int code = known ? mapping_judge(&call, &(struct op){.rename = &rename}) : -EINVAL;
    reply_code(&call, code < 0 ? code : kernel_cache_rename(&call.kernel, &rename));
}

void names_add_handlers(struct fuse_lowlevel_ops *ops)
{
    ops->lookup = handle_lookup;
    ops->forget = handle_forget;
    ops->forget_multi = handle_forget_multi;
    ops->mknod = handle_mknod;
    ops->mkdir = handle_mkdir;
    ops->symlink = handle_symlink;
    ops->link = handle_link;
    ops->unlink = handle_unlink;
    ops->rmdir = handle_rmdir;
    ops->rename = handle_rename;
}
