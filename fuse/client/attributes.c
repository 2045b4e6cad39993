/* Attributes, symlink targets and xattrs. */
#include <string.h>
#include <sys/stat.h>

#include "common/wire/accounts.h"
#include "common/wire/acl.h"
#include "common/wire/attr_rules.h"
#include "fuse/client/internal.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/meta/pending.h"
#include "fuse/client/meta/view.h"
#include "fuse/client/write/ahead.h"
#include "fuse/client/write/atimes.h"
#include "fuse/client/write/file.h"
#include "fuse/client/write/operation.h"
#include "fuse/client/write/overlay.h"

#define CTIME_TICK_NS 10000000

int client_getattr(struct client *client, const struct caller *caller, uint64_t ino,
                   struct client_stat *stat)
{
    client_enter(client);
    struct node *node = node_pin(client->meta, ino);
    int code;
    do {
        code = file_place_appends(client->writer, caller, node);
        if (code == 0)
            code = view_refresh(client->meta, caller, node);
    } while (code == 0 && file_is_overtaken(client->writer, node));
    if (code == 0)
        file_describe(client->writer, node, 0, stat);
    /* We are not told when a directory, a FIFO or a device is in use, so a removed one is destroyed
     * regardless. Whoever still has it sees it as it last was. */
    if (code == -ESTALE && node->attr.version && !S_ISREG(node->attr.mode)) {
        *stat = (struct client_stat){.attr = node->attr};
        stat->attr.nlink = 0;
        code = 0;
    }
    node_unpin(client->meta, node);
    return client_leave(client, code);
}

int client_recognize(struct client *client, const struct caller *caller, uint64_t ino,
                     uint64_t root, struct client_stat *stat)
{
    SCOPED_ARENA(arena);
    struct view_query query = {
        .route = route_getattr(), .request = {.ino = ino, .within = root}, .arena = &arena};
    int code = 0;
    if (root != ROOT_INO) {
        client_enter(client);
        code = pending_drain(client->meta, caller);
        code = client_leave(client, code < 0 ? code : view_fetch(client->meta, caller, &query));
    }
    if (code == 0)
        code = client_getattr(client, caller, ino, stat);
    return code == 0 && stat->attr.nlink == 0 ? -ESTALE : code;
}

bool client_read_moves_atime(struct client *client, uint64_t ino)
{
    client_enter(client);
    const struct node *node = node_find(client->meta, ino);
    return client_leave(client, node && atimes_are_due(client->writer, node));
}

void client_note_read(struct client *client, uint64_t ino)
{
    client_enter(client);
    const struct node *node = node_find(client->meta, ino);
    if (node)
        atimes_note_read(client->writer, node);
    client_leave(client, 0);
}

bool client_peek(struct client *client, uint64_t ino, struct client_stat *stat)
{
    client_enter(client);
    const struct node *node = node_find(client->meta, ino);
    bool known = node && node->attr.mode;
    if (known)
        file_describe(client->writer, node, 0, stat);
    client_leave(client, 0);
    return known;
}

int client_watch(struct client *client, const struct caller *caller, uint64_t ino,
                 struct client_stat *stat)
{
    SCOPED_ARENA(arena);
    struct view_query query = {
        .route = route_getattr(), .request = {.ino = ino, .wait = true}, .arena = &arena};
    client_enter(client);
    struct node *node = node_pin(client->meta, ino);
    int code = node_is_current(client->meta, node)
                   ? 0
                   : pending_await(client->meta, caller, node->queued_until);
    if (code == 0 && !node_is_current(client->meta, node))
        code = view_fetch(client->meta, caller, &query);
    if (code == 0)
        file_describe(client->writer, node, 0, stat);
    node_unpin(client->meta, node);
    return client_leave(client, code);
}

/* Giving a file the owner or mode that it has changes only its ctime. As in ext4, that need not
 * move twice within one tick of the kernel's clock. */
static bool changes_nothing(struct client *client, const struct node *node,
                            const struct op_setattr *setattr)
{
    const struct attr *attr = &node->attr;
    struct timespec now = clock_wall();
    if (!node_is_current(client->meta, node) || pending_has(client->meta, node) ||
        attr->xattr_count || (attr->flags & ATTR_PROTECTED) ||
        (setattr->set & ~(uint32_t)(SET_MODE | SET_UID | SET_GID)) ||
        now.tv_sec != attr->ctime.tv_sec || now.tv_nsec < attr->ctime.tv_nsec ||
        now.tv_nsec - attr->ctime.tv_nsec >= CTIME_TICK_NS)
        return false;
    struct attr after = *attr;
    attr_apply_setattr(&after, setattr, now);
    return after.mode == attr->mode && after.uid == attr->uid && after.gid == attr->gid;
}

static int send_setattr(struct client *client, const struct caller *caller, struct node *node,
                        const struct handle *handle, struct op_setattr *setattr)
{
    SCOPED_ARENA(arena);
    struct result result;
    int code = setattr->set & SET_FLAGS
                   ? writer_require_new_master(client->writer, caller, -EOPNOTSUPP)
                   : 0;
    if (code < 0)
        return code;
    /* Earlier writes must not land on top of a new size, time or flag. */
    struct write_file *file = file_of(client->writer, node);
    bool done = false;
    /* Nor may they go in one request with a new owner, or two mounts would wait for each other:
     *   1. Each has spent credit of the old owner, which it keeps until its request is answered.
     *   2. Each request waits for the other mount to return that credit. */
    bool recalls = (node->attr.quota & QUOTA_BY_OWNER) && (setattr->set & (SET_UID | SET_GID));
    if (file && (recalls || (setattr->set & (SET_SIZE | SET_FLAGS))))
        code = file_commit(client->writer, caller, file);
    else if (file)
        code = file_commit_with_setattr(client->writer, caller, file, setattr, &done);
    if (code < 0 || done || changes_nothing(client, node, setattr))
        return code;
    /* A file of very many extents is shortened in steps. */
    do
        code = operation_run(client->writer, caller, &(struct op){.setattr = setattr},
                             &(struct operation_options){.guard = handle_guard(handle)}, &arena,
                             &result);
    while (code == 0 && result.number > 0);
    return code;
}

int client_setattr(struct client *client, const struct caller *caller, struct handle *handle,
                   const struct op_setattr *setattr, struct client_stat *stat)
{
    struct op_setattr copy = *setattr;
    if ((setattr->set & SET_SIZE) && setattr->size > FILE_SIZE_MAX)
        return -EFBIG;
    client_enter(client);
    struct node *node = node_pin(client->meta, setattr->ino);
    int code = setattr->set & SET_FLAGS
                   ? AHEAD_DECLINED
                   : ahead_setattr(client->writer, caller, node, handle_guard(handle), &copy);
    if (code == AHEAD_DECLINED)
        code = send_setattr(client, caller, node, handle, &copy);
    if (code == 0)
        file_describe(client->writer, node, 0, stat);
    node_unpin(client->meta, node);
    return client_leave(client, code);
}

int client_readlink(struct client *client, const struct caller *caller, uint64_t ino,
                    GString *target)
{
    SCOPED_ARENA(arena);
    struct view_query query = {.route = route_getattr(), .request.ino = ino, .arena = &arena};
    client_enter(client);
    struct node *node = node_pin(client->meta, ino);
    int code = node->target ? 0 : view_fetch(client->meta, caller, &query);
    if (code == 0 && !node->target)
        code = -EINVAL;
    if (code == 0)
        g_string_append(target, node->target);
    node_unpin(client->meta, node);
    return client_leave(client, code);
}

static int load_xattrs(struct client *client, const struct caller *caller, struct node *node,
                       struct arena *arena, struct inode_view *inode)
{
    *inode = (struct inode_view){0};
    if (node_is_current(client->meta, node) && !node->attr.xattr_count)
        return 0;
    if (node_is_current(client->meta, node) && node->xattrs) {
        struct bytes packed;
        packed.data = g_bytes_get_data(node->xattrs, &packed.length);
        return schema_unpack(inode_view_schema(), packed, arena, inode);
    }
    struct view_query query = {.route = route_xattrs(), .request.ino = node->ino, .arena = arena};
    int code = pending_await(client->meta, caller, node->queued_until);
    if (code == 0)
        code = view_fetch(client->meta, caller, &query);
    if (code == 0)
        *inode = query.view.inodes[0];
    return code;
}

static const struct xattr *find_xattr(const struct inode_view *inode, const char *name)
{
    for (size_t i = 0; i < inode->xattrs_count; i++)
        if (strcmp(inode->xattrs[i].name, name) == 0)
            return &inode->xattrs[i];
    return NULL;
}

int client_guarded(struct client *client, const struct caller *caller, uint64_t ino,
                   struct arena *arena, struct guarded *inode)
{
    struct inode_view view = {0};
    client_enter(client);
    struct node *node = node_pin(client->meta, ino);
    int code = view_refresh(client->meta, caller, node);
    if (code == 0 && node->attr.xattr_count)
        code = load_xattrs(client, caller, node, arena, &view);
    *inode = (struct guarded){.attr = node->attr};
    node_unpin(client->meta, node);
    const struct xattr *acl = find_xattr(&view, ACL_ACCESS_XATTR);
    if (acl)
        inode->acl = acl->value;
    return client_leave(client, code);
}

static int pick_xattrs(const struct inode_view *inode, const char *name, GString *out)
{
    if (!name) {
        for (size_t i = 0; i < inode->xattrs_count; i++)
            g_string_append_len(out, inode->xattrs[i].name,
                                (gssize)strlen(inode->xattrs[i].name) + 1);
        return 0;
    }
    const struct xattr *xattr = find_xattr(inode, name);
    if (xattr)
        g_string_append_len(out, (const char *)xattr->value.data, (gssize)xattr->value.length);
    return xattr ? 0 : -ENODATA;
}

/* The kernel asks before each buffered write, only to remove it. One that another mount has set
 * while we have uncommitted writes counts as set after them, so the write need not wait for the
 * master. */
static bool is_asked_for_a_write(struct client *client, const struct node *node, const char *name)
{
    return file_has_buffers(client->writer, node) && !node->attr.xattr_count &&
           g_strcmp0(name, CAPABILITY_XATTR) == 0;
}

/* A write that bypasses the kernel's pages removes a file's capabilities only with its commit. */
static int load_xattrs_after_writes(struct client *client, const struct caller *caller,
                                    struct node *node, struct arena *arena,
                                    struct inode_view *inode)
{
    int code = load_xattrs(client, caller, node, arena, inode);
    if (!find_xattr(inode, CAPABILITY_XATTR) || !file_has_buffers(client->writer, node))
        return code;
    code = file_commit(client->writer, caller, file_of(client->writer, node));
    return code < 0 ? code : load_xattrs(client, caller, node, arena, inode);
}

int client_getxattr(struct client *client, const struct caller *caller, uint64_t ino,
                    const char *name, GString *out)
{
    SCOPED_ARENA(arena);
    struct inode_view inode = {0};
    client_enter(client);
    struct node *node = node_pin(client->meta, ino);
    int code = is_asked_for_a_write(client, node, name)
                   ? 0
                   : load_xattrs_after_writes(client, caller, node, &arena, &inode);
    node_unpin(client->meta, node);
    client_leave(client, 0);
    return code < 0 ? code : pick_xattrs(&inode, name, out);
}

int client_setxattr(struct client *client, const struct caller *caller,
                    const struct op_setxattr *setxattr)
{
    struct op_setxattr copy = *setxattr;
    client_enter(client);
    struct node *node = node_pin(client->meta, setxattr->ino);
    int code = ahead_setxattr(client->writer, caller, node, &copy);
    /* A write that lands later would remove security.capability again. */
    if (code == AHEAD_DECLINED)
        code = operation_run_after_writes(client->writer, caller, node, NULL,
                                          &(struct op){.setxattr = &copy}, NULL);
    node_unpin(client->meta, node);
    return client_leave(client, code);
}
