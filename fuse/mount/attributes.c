/* The kernel's calls on attributes, xattrs, symlinks and space. */
#include <string.h>
#include <sys/xattr.h>

#include "common/env/clock.h"
#include "fuse/mount/control.h"
#include "fuse/mount/daemon.h"
#include "fuse/mount/mapping.h"
#include "fuse/mount/probe.h"
#include "fuse/mount/unmount.h"

enum {
    BLOCK_BYTES = 4096
};
#define MOST_INODES (UINT64_C(1) << 32) /* for df -i; only the master's disk limits them */

static void handle_getattr(fuse_req_t req, fuse_ino_t nodeid, struct fuse_file_info *info)
{
    struct call call;
    struct probe probe;
    struct client_stat stat;
    call_begin(&call, req);
    probe_begin(&probe, &call, nodeid);
    int code = kernel_cache_getattr(&call.kernel, call_ino(&call, nodeid), info, &stat);
    reply_attr(&call, probe_end_getattr(&probe, code, &stat), &stat);
}

static void handle_access(fuse_req_t req, fuse_ino_t nodeid, int wanted)
{
    struct call call;
    struct probe probe;
    call_begin(&call, req);
    probe_begin(&probe, &call, nodeid);
    reply_code(&call, mapping_check(&call, call_ino(&call, nodeid), (uint32_t)wanted & S_IRWXO));
}

/* The master cannot tell a time that was chosen from the present, nor a truncate by path from one
 * through a descriptor. */
static int judge_setattr(struct call *call, struct op_setattr *setattr, int fields,
                         const struct handle *handle)
{
    int code = 0;
    if ((fields & (FUSE_SET_ATTR_ATIME | FUSE_SET_ATTR_ATIME_NOW)) == FUSE_SET_ATTR_ATIME ||
        (fields & (FUSE_SET_ATTR_MTIME | FUSE_SET_ATTR_MTIME_NOW)) == FUSE_SET_ATTR_MTIME)
        code = mapping_check_owner(call, setattr->ino);
    if (code == 0 && (setattr->set & SET_SIZE) && !(handle && client_handle_mode(handle).writable))
        code = mapping_check(call, setattr->ino, W_OK);
    return code < 0 ? code : mapping_judge(call, &(struct op){.setattr = setattr});
}

static void handle_setattr(fuse_req_t req, fuse_ino_t nodeid, struct stat *wanted, int fields,
                           struct fuse_file_info *info)
{
    static const int bits[][2] = {
        {FUSE_SET_ATTR_MODE, SET_MODE},   {FUSE_SET_ATTR_UID, SET_UID},
        {FUSE_SET_ATTR_GID, SET_GID},     {FUSE_SET_ATTR_SIZE, SET_SIZE},
        {FUSE_SET_ATTR_ATIME, SET_ATIME}, {FUSE_SET_ATTR_MTIME, SET_MTIME}};
    struct call call;
    struct client_stat stat;
    call_begin(&call, req);
    struct timespec now = clock_wall();
    struct op_setattr setattr = {.ino = call_ino(&call, nodeid),
                                 .mode = wanted->st_mode & 07777,
                                 .uid = id_outward(&call.daemon->ids.users, wanted->st_uid),
                                 .gid = id_outward(&call.daemon->ids.groups, wanted->st_gid),
                                 .size = (uint64_t)wanted->st_size,
                                 .atime = fields & FUSE_SET_ATTR_ATIME_NOW ? now : wanted->st_atim,
                                 .mtime = fields & FUSE_SET_ATTR_MTIME_NOW ? now : wanted->st_mtim};
    for (size_t i = 0; i < G_N_ELEMENTS(bits); i++)
        setattr.set |= fields & bits[i][0] ? (uint32_t)bits[i][1] : 0;
    setattr.touch = (fields & FUSE_SET_ATTR_ATIME_NOW) && (fields & FUSE_SET_ATTR_MTIME_NOW);
    /* Before a write or a fallocate, the kernel asks for the mode without setuid, or for nothing.
     */
    if (!setattr.set || (setattr.set & (SET_MODE | SET_UID | SET_GID | SET_SIZE)))
        setattr.drop_setgid = call_must_drop_setgid(&call, setattr.ino);
    /* Only a truncate comes with a handle that is sure to be a file's. */
    struct descriptor *descriptor = setattr.set & SET_SIZE ? descriptor_of(info) : NULL;
    int code = judge_setattr(&call, &setattr, fields, descriptor_handle(descriptor));
    if (code == 0)
        code = kernel_cache_setattr(&call.kernel, descriptor, &setattr, &stat);
    reply_attr(&call, code, &stat);
}

static void handle_readlink(fuse_req_t req, fuse_ino_t nodeid)
{
    struct call call;
    g_autoptr(GString) target = g_string_new(NULL);
    call_begin(&call, req);
    int code = client_readlink(call.client, &call.caller, call_ino(&call, nodeid), target);
    if (code == 0)
        call_note_read(&call, call_ino(&call, nodeid), 0);
    if (code < 0)
        reply_code(&call, code);
    else
        fuse_reply_readlink(req, target->str);
}

/* The kernel guards these by their names; any other would be open to whoever may write the file. */
static bool is_supported(const char *name)
{
    return g_str_has_prefix(name, "user.") || g_str_has_prefix(name, "trusted.") ||
           g_str_has_prefix(name, "security.") || strcmp(name, "system.posix_acl_access") == 0 ||
           strcmp(name, "system.posix_acl_default") == 0;
}

static void hide_trusted(GString *names)
{
    for (size_t at = 0; at < names->len;) {
        size_t length = strlen(names->str + at) + 1;
        if (g_str_has_prefix(names->str + at, "trusted."))
            g_string_erase(names, (gssize)at, (gssize)length);
        else
            at += length;
    }
}

static int read_xattr(struct call *call, fuse_ino_t nodeid, const char *name, GString *out)
{
    if (g_strcmp0(name, CONTROL_INODE_XATTR) == 0) {
        uint64_t ino = call_ino(call, nodeid);
        g_string_append_len(out, (const char *)&ino, sizeof ino);
        return 0;
    }
    int code = name && !is_supported(name) ? -EOPNOTSUPP : 0;
    if (name && g_str_has_prefix(name, "user."))
        code = mapping_check(call, call_ino(call, nodeid), R_OK);
    if (code == 0)
        code = client_getxattr(call->client, &call->caller, call_ino(call, nodeid), name, out);
    if (code == 0 && name)
        code = id_maps_xattr_inward(&call->daemon->ids, name, out);
    if (g_strcmp0(name, "system.posix_acl_access") == 0)
        kernel_cache_note_acl(&call->kernel, call_ino(call, nodeid));
    if (!name && call_is_unprivileged(call))
        hide_trusted(out);
    return code;
}

/* A `name` of NULL lists. */
static void handle_getxattr(fuse_req_t req, fuse_ino_t nodeid, const char *name, size_t room)
{
    struct call call;
    struct probe probe = {0};
    g_autoptr(GString) out = g_string_new(NULL);
    call_begin(&call, req);
    if (g_strcmp0(name, "system.posix_acl_access") == 0)
        probe_begin(&probe, &call, nodeid);
    int code = unmount_getxattr(&call, name, out) ? 0 : read_xattr(&call, nodeid, name, out);
    /* In a permission check, this is the one error that root's privilege overrides. */
    if (code < 0 && probe.gave_up)
        code = -EACCES;
    if (code < 0 || (room && out->len > room))
        reply_code(&call, code < 0 ? code : -ERANGE);
    else if (!room)
        fuse_reply_xattr(req, out->len);
    else
        fuse_reply_buf(req, out->str, out->len);
}

static void handle_listxattr(fuse_req_t req, fuse_ino_t nodeid, size_t room)
{
    handle_getxattr(req, nodeid, NULL, room);
}

static int change_xattr(struct call *call, struct op_setxattr *setxattr)
{
    if (!is_supported(setxattr->name))
        return -EOPNOTSUPP;
    if (call_is_unprivileged(call) && !setxattr->remove &&
        strcmp(setxattr->name, "system.posix_acl_access") == 0) {
        struct client_stat stat;
        int code = client_getattr(call->client, &call->caller, setxattr->ino, &stat);
        if (code < 0)
            return code;
        setxattr->drop_setgid =
            (stat.attr.mode & S_ISGID) && !call_is_in_group(call, stat.attr.gid);
    }
    int code = mapping_judge(call, &(struct op){.setxattr = setxattr});
    return code < 0 ? code : client_setxattr(call->client, &call->caller, setxattr);
}

static void handle_setxattr(fuse_req_t req, fuse_ino_t nodeid, const char *name, const char *value,
                            size_t length, int flags)
{
    struct call call;
    call_begin(&call, req);
    g_autoptr(GString) stored = g_string_new_len(value, (gssize)length);
    id_maps_xattr_outward(&call.daemon->ids, name, stored);
    struct op_setxattr setxattr = {.ino = call_ino(&call, nodeid),
                                   .name = name,
                                   .value = {(const uint8_t *)stored->str, stored->len},
                                   .must_be_new = flags & XATTR_CREATE,
                                   .must_exist = flags & XATTR_REPLACE};
    reply_code(&call, change_xattr(&call, &setxattr));
}

static void handle_removexattr(fuse_req_t req, fuse_ino_t nodeid, const char *name)
{
    struct call call;
    call_begin(&call, req);
    struct op_setxattr setxattr = {.ino = call_ino(&call, nodeid), .name = name, .remove = true};
    reply_code(&call, change_xattr(&call, &setxattr));
}

static void handle_statfs(fuse_req_t req, fuse_ino_t nodeid)
{
    struct call call;
    struct probe probe;
    struct space space = {0};
    call_begin(&call, req);
    probe_begin(&probe, &call, nodeid);
    int code = probe_before_statfs(&probe);
    if (code == 0)
        code = client_statfs(call.client, &call.caller, call_ino(&call, nodeid), &space);
    if (code < 0) {
        reply_code(&call, code);
        return;
    }
    uint64_t free_blocks = MIN(space.free_bytes, space.total_bytes) / BLOCK_BYTES;
    uint64_t free_inodes = MOST_INODES - MIN(space.inodes, MOST_INODES / 2);
    if (space.max_inodes != 0)
        free_inodes = space.max_inodes - MIN(space.inodes, space.max_inodes);
    fuse_reply_statfs(req, &(struct statvfs){.f_bsize = BLOCK_BYTES,
                                             .f_frsize = BLOCK_BYTES,
                                             .f_blocks = space.total_bytes / BLOCK_BYTES,
                                             .f_bfree = free_blocks,
                                             .f_bavail = free_blocks,
                                             .f_files = space.inodes + free_inodes,
                                             .f_ffree = free_inodes,
                                             .f_namemax = NAME_LENGTH_MAX});
}

void attributes_add_handlers(struct fuse_lowlevel_ops *ops)
{
    ops->getattr = handle_getattr;
    ops->access = handle_access;
    ops->setattr = handle_setattr;
    ops->readlink = handle_readlink;
    ops->getxattr = handle_getxattr;
    ops->listxattr = handle_listxattr;
    ops->setxattr = handle_setxattr;
    ops->removexattr = handle_removexattr;
    ops->statfs = handle_statfs;
}
