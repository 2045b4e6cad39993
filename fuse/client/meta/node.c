#include "fuse/client/meta/node.h"

#include <sys/stat.h>

#include "common/wire/inode_numbers.h"
#include "fuse/client/meta/directory.h"
#include "fuse/client/meta/internal.h"
#include "fuse/client/session/session.h"

enum {
    TABLE_SLOT_BYTES = 48,
    SHARING_MS = 1000,
};

void node_drop_names(struct node *node)
{
    directory_free(node->directory);
    directory_free(node->outdated);
    node->directory = node->outdated = NULL;
}

void node_drop_xattrs(struct node *node)
{
    g_bytes_unref(node->xattrs);
    node->xattrs = NULL;
}

static void node_free(struct meta *meta, struct node *node)
{
    node_drop_names(node);
    node_drop_xattrs(node);
    mapping_free(meta, node);
    g_free(node->target);
    g_free(node->digest);
    g_free(node);
}

void nodes_init(struct meta *meta)
{
    meta->nodes.table = g_hash_table_new(g_int64_hash, g_int64_equal);
}

void nodes_free(struct meta *meta)
{
    GHashTableIter iterator;
    void *node;
    g_hash_table_iter_init(&iterator, meta->nodes.table);
    while (g_hash_table_iter_next(&iterator, NULL, &node))
        node_free(meta, node);
    g_hash_table_destroy(meta->nodes.table);
    id_ranges_free(&meta->nodes.known);
}

struct node *node_find(struct meta *meta, uint64_t ino)
{
    return g_hash_table_lookup(meta->nodes.table, &ino);
}

void node_account(struct meta *meta, struct node *node)
{
    meta->nodes.bytes -= node->bytes;
    node->bytes = sizeof *node + TABLE_SLOT_BYTES + mapping_account(meta, node) +
                  (node->directory ? node->directory->bytes : 0) +
                  (node->outdated ? node->outdated->bytes : 0) +
                  (node->xattrs ? g_bytes_get_size(node->xattrs) : 0) +
                  (node->target ? node->attr.size : 0) + (node->digest ? sizeof *node->digest : 0);
    meta->nodes.bytes += node->bytes;
}

struct node *node_pin(struct meta *meta, uint64_t ino)
{
    struct node *node = node_find(meta, ino);
    if (!node) {
        node = g_new0(struct node, 1);
        node->ino = ino;
        node->link.data = node;
        g_hash_table_insert(meta->nodes.table, &node->ino, node);
        if (ino_is_live(ino))
            id_ranges_add(&meta->nodes.known, ino, ino + 1);
        node_account(meta, node);
    } else if (!node->pins) {
        g_queue_unlink(&meta->nodes.unpinned, &node->link);
    }
    node->pins++;
    return node;
}

void node_unpin(struct meta *meta, struct node *node)
{
    INVARIANT(node->pins > 0);
    if (--node->pins == 0)
        g_queue_push_tail_link(&meta->nodes.unpinned, &node->link);
}

void node_evict(struct meta *meta, struct node *node)
{
    if (node->pins)
        return;
    recall_give_back(meta, node);
    g_queue_unlink(&meta->nodes.unpinned, &node->link);
    meta->nodes.bytes -= node->bytes;
    g_hash_table_remove(meta->nodes.table, &node->ino);
    node_free(meta, node);
}

/* Extents and inodes can each count on half of the cache. */
void nodes_trim(struct meta *meta)
{
    struct nodes *nodes = &meta->nodes;
    uint64_t most = meta->core->settings.metadata_cache;
    bool extents_left = true;
    while (nodes->bytes > most && (extents_left || nodes->unpinned.head)) {
        if (extents_left && (meta->mappings.bytes > most / 2 || !nodes->unpinned.head))
            extents_left = mappings_evict(meta);
        else
            node_evict(meta, nodes->unpinned.head->data);
    }
}

void nodes_declare(struct meta *meta, struct arrival *arrival, struct arena *arena)
{
    const struct id_ranges *known = &meta->nodes.known;
    for (size_t i = 0; i < known->bounds_count; i++)
        *ARENA_PUSH(arena, arrival->known) = known->bounds[i];
    if (pending_done(meta) == pending_last(meta))
        return;
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, meta->nodes.table);
    for (void *node; g_hash_table_iter_next(&iterator, NULL, &node);)
        if (pending_has(meta, node))
            *ARENA_PUSH(arena, arrival->queued) = ((struct node *)node)->ino;
}

bool node_is_current(const struct meta *meta, const struct node *node)
{
    return node && (node->lease & LEASE_READ) && session_trust_ms(meta->session) > 0;
}

bool node_is_exclusive(const struct meta *meta, const struct node *node)
{
    return node_is_current(meta, node) && (node->lease & LEASE_EXCLUSIVE);
}

void node_note_sharing(struct node *node)
{
    node->shared_until_ms = clock_ms() + SHARING_MS;
}

/* Half of what is left, since an outer cache may begin to count late. */
static uint64_t cacheable_ms(const struct meta *meta, const struct node *node, uint32_t lease)
{
    return node->lease & lease ? session_trust_ms(meta->session) / 2 : 0;
}

void node_describe(struct meta *meta, const struct node *node, uint64_t parent,
                   struct client_stat *stat)
{
    *stat = (struct client_stat){.attr = node->attr,
                                 .foreign_version = node->foreign_version,
                                 .leased = node_is_current(meta, node),
                                 .growth_told = node->owed_growth > 0,
                                 .attr_ms = cacheable_ms(meta, node, LEASE_READ)};
    if (parent && (S_ISDIR(node->attr.mode) || node_is_current(meta, node_find(meta, parent))))
        stat->name_ms = cacheable_ms(meta, node, LEASE_NAME);
}

void node_distrust(struct meta *meta, const struct node *node)
{
    const struct outer_cache *outer = meta->core->hooks.outer;
    if (outer)
        outer->distrust(outer->context, node->ino);
}
