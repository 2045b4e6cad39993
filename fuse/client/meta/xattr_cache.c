#include "fuse/client/meta/xattr_cache.h"

#include <string.h>

enum {
    PACKED_MAX = 16384 /* well within the master's limits */
};

void xattr_cache_keep(struct node *node, const struct inode_view *inode)
{
    GString *packed = g_string_new(NULL);
    schema_pack(inode_view_schema(),
                &(struct inode_view){.xattrs = inode->xattrs, .xattrs_count = inode->xattrs_count},
                packed);
    node_drop_xattrs(node);
    node->xattrs = g_string_free_to_bytes(packed);
}

static struct inode_view unpack(const struct node *node, struct arena *arena)
{
    struct inode_view list = {0};
    struct bytes packed = {0};
    if (node->xattrs) {
        packed.data = g_bytes_get_data(node->xattrs, &packed.length);
        /* A change replaces the node's bytes, while the list still points into them. */
        packed.data = arena_copy(arena, packed.data, packed.length);
        INVARIANT(schema_unpack(inode_view_schema(), packed, arena, &list) == 0);
    }
    return list;
}

/* A mapped user is not shown all of them. */
bool xattr_cache_is_whole(const struct node *node, size_t growth)
{
    SCOPED_ARENA(arena);
    return growth + (node->xattrs ? g_bytes_get_size(node->xattrs) : 0) <= PACKED_MAX &&
           unpack(node, &arena).xattrs_count == node->attr.xattr_count;
}

static bool get(const struct xattr_table *table, uint64_t ino, const char *name,
                struct bytes *value)
{
    const struct inode_view list = unpack(node_find(table->context, ino), table->arena);
    for (size_t i = 0; i < list.xattrs_count; i++) {
        if (strcmp(list.xattrs[i].name, name) == 0) {
            *value = list.xattrs[i].value;
            return true;
        }
    }
    return false;
}

/* Without a `value`, the name goes. Returns whether it was there. */
static bool replace(const struct xattr_table *table, uint64_t ino, const char *name,
                    const struct bytes *value)
{
    struct node *node = node_find(table->context, ino);
    struct inode_view old = unpack(node, table->arena), new = {0};
    size_t at = 0;
    while (at < old.xattrs_count && strcmp(old.xattrs[at].name, name) < 0)
        *ARENA_PUSH(table->arena, new.xattrs) = old.xattrs[at++];
    bool exists = at < old.xattrs_count && strcmp(old.xattrs[at].name, name) == 0;
    if (value)
        *ARENA_PUSH(table->arena, new.xattrs) = (struct xattr){name, *value};
    for (size_t i = at + exists; i < old.xattrs_count; i++)
        *ARENA_PUSH(table->arena, new.xattrs) = old.xattrs[i];

    xattr_cache_keep(node, &new);
    node_account(table->context, node);
    return exists;
}

static void put(const struct xattr_table *table, uint64_t ino, const char *name, struct bytes value)
{
    replace(table, ino, name, &value);
}

static bool drop(const struct xattr_table *table, uint64_t ino, const char *name)
{
    return replace(table, ino, name, NULL);
}

struct xattr_table xattr_cache_table(struct meta *meta, struct arena *arena)
{
    return (struct xattr_table){get, put, drop, meta, arena};
}
