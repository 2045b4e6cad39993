#include "fuse/client/meta/plain_xattrs.h"

#include <linux/limits.h>
#include <string.h>
#include <sys/stat.h>

enum {
    PACKED_MAX = 16384 /* well within the master's limits */
};

static bool is_plain(const char *name)
{
    return (g_str_has_prefix(name, "user.") || g_str_has_prefix(name, "trusted.")) &&
           strchr(name, '.')[1] != '\0' && strlen(name) <= XATTR_NAME_MAX;
}

/* A mapped user is not shown all of them. */
static bool unpack(const struct node *node, struct arena *arena, struct inode_view *list)
{
    *list = (struct inode_view){0};
    struct bytes packed = {0};
    if (node->attr.xattr_count > 0 && node->xattrs) {
        packed.data = g_bytes_get_data(node->xattrs, &packed.length);
        if (packed.length > PACKED_MAX ||
            schema_unpack(inode_view_schema(), packed, arena, list) < 0)
            return false;
    }
    for (size_t i = 0; i < list->xattrs_count; i++)
        if (!is_plain(list->xattrs[i].name))
            return false;
    return list->xattrs_count == node->attr.xattr_count;
}

bool plain_xattrs_only(const struct node *node)
{
    SCOPED_ARENA(arena);
    return unpack(node, &arena, &(struct inode_view){0});
}

bool plain_xattrs_apply(struct meta *meta, struct node *node, const struct op_setxattr *op)
{
    SCOPED_ARENA(arena);
    struct inode_view old, new = {0};
    if (!is_plain(op->name) || !(S_ISREG(node->attr.mode) || S_ISDIR(node->attr.mode)) ||
        op->value.length > PACKED_MAX || !unpack(node, &arena, &old))
        return false;
    size_t at = 0;
    while (at < old.xattrs_count && strcmp(old.xattrs[at].name, op->name) < 0)
        *ARENA_PUSH(&arena, new.xattrs) = old.xattrs[at++];
    bool exists = at < old.xattrs_count && strcmp(old.xattrs[at].name, op->name) == 0;
    if (exists ? op->must_be_new : op->remove || op->must_exist)
        return false;
    if (!op->remove)
        *ARENA_PUSH(&arena, new.xattrs) = (struct xattr){op->name, op->value};
    for (at += exists; at < old.xattrs_count; at++)
        *ARENA_PUSH(&arena, new.xattrs) = old.xattrs[at];

    GString *packed = g_string_new(NULL);
    schema_pack(inode_view_schema(), &new, packed);
    node_drop_xattrs(node);
    node->xattrs = g_string_free_to_bytes(packed);
    node->attr.xattr_count = (uint32_t) new.xattrs_count;
    node_account(meta, node);
    return true;
}
