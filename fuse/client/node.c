#include <string.h>
#include <sys/stat.h>

#include "fuse/client/state.h"

enum {
    TABLE_SLOT_BYTES = 48,
    FORMER_EXTENTS = 4096, /* past that, merging two maps gets slow */
};

void node_drop_names(struct node *node)
{
    directory_free(node->directory);
    node->directory = NULL;
}

void node_drop_xattrs(struct node *node)
{
    g_bytes_unref(node->xattrs);
    node->xattrs = NULL;
}

void node_retire_extents(struct node *node)
{
    struct extent_map *old = &node->extents;
    if (old->count + node->former.count > FORMER_EXTENTS)
        extent_map_clear(&node->former);
    for (uint32_t i = 0; i < old->count && old->extents[i].offset < node->attr.size; i++) {
        struct extent extent = old->extents[i];
        extent.length = MIN(extent.length, node->attr.size - extent.offset);
        extent_map_put(&node->former, &extent);
    }
    extent_map_clear(old);
}

static void node_free(void *data)
{
    struct node *node = data;
    node_drop_names(node);
    node_drop_xattrs(node);
    extent_map_clear(&node->extents);
    extent_map_clear(&node->former);
    g_free(node->target);
    g_free(node->digest);
    g_free(node);
}

void nodes_init(struct client *client)
{
    client->nodes.table = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, node_free);
}

void nodes_free(struct client *client)
{
    g_hash_table_destroy(client->nodes.table);
}

struct node *node_find(struct client *client, uint64_t ino)
{
    return g_hash_table_lookup(client->nodes.table, &ino);
}

void node_account(struct client *client, struct node *node)
{
    client->nodes.bytes -= node->bytes;
    node->bytes = sizeof *node + TABLE_SLOT_BYTES +
                  ((size_t)node->extents.room + node->former.room) * sizeof(struct extent) +
                  (node->directory ? node->directory->bytes : 0) +
                  (node->xattrs ? g_bytes_get_size(node->xattrs) : 0) +
                  (node->target ? node->attr.size : 0) + (node->digest ? sizeof *node->digest : 0);
    client->nodes.bytes += node->bytes;
}

struct node *node_pin(struct client *client, uint64_t ino)
{
    struct node *node = node_find(client, ino);
    if (!node) {
        node = g_new0(struct node, 1);
        node->ino = ino;
        node->link.data = node;
        g_hash_table_insert(client->nodes.table, &node->ino, node);
        node_account(client, node);
    } else if (!node->pins) {
        g_queue_unlink(&client->nodes.unpinned, &node->link);
    }
    node->pins++;
    return node;
}

void node_unpin(struct client *client, struct node *node)
{
    INVARIANT(node->pins > 0);
    if (--node->pins == 0)
        g_queue_push_tail_link(&client->nodes.unpinned, &node->link);
}

void node_evict(struct client *client, struct node *node)
{
    if (node->pins)
        return;
    recall_give_back(client, node);
    g_queue_unlink(&client->nodes.unpinned, &node->link);
    client->nodes.bytes -= node->bytes;
    g_hash_table_remove(client->nodes.table, &node->ino);
}

void nodes_trim(struct client *client)
{
    struct nodes *nodes = &client->nodes;
    while (nodes->bytes > client->settings.metadata_cache && nodes->unpinned.head)
        node_evict(client, nodes->unpinned.head->data);
}

bool node_is_current(const struct client *client, const struct node *node)
{
    return node && (node->lease & LEASE_READ) && session_trust_ms(client) > 0;
}

/* Half of what is left, since an outer cache may begin to count late. */
static uint64_t cacheable_ms(const struct client *client, const struct node *node, uint32_t lease)
{
    return node->lease & lease ? session_trust_ms(client) / 2 : 0;
}

void node_describe(struct client *client, const struct node *node, uint64_t parent,
                   struct client_stat *stat)
{
    *stat = (struct client_stat){.attr = node->attr,
                                 .foreign_version = node->foreign_version,
                                 .leased = node_is_current(client, node)};
    if (node->file && node->file->parcels.head)
        parcels_overlay_attr(node->file, &stat->attr);
    else
        stat->attr_ms = cacheable_ms(client, node, LEASE_READ);
    if (parent && (S_ISDIR(node->attr.mode) || node_is_current(client, node_find(client, parent))))
        stat->name_ms = cacheable_ms(client, node, LEASE_NAME);
}

void node_distrust(struct client *client, const struct node *node)
{
    const struct outer_cache *outer = client->hooks.outer;
    if (outer)
        outer->distrust(outer->context, node->ino);
}

void client_forget(struct client *client, uint64_t ino)
{
    client_enter(client);
    struct node *node = node_find(client, ino);
    if (node)
        node_evict(client, node);
    client_leave(client, 0);
}
