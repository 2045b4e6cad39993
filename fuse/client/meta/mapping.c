#include "fuse/client/meta/mapping.h"

#include "fuse/client/core/core.h"
#include "fuse/client/meta/internal.h"

enum {
    FEW_EXTENTS = 16, /* are fetched again rather than replayed, and go only with their node */
    /* A page is to have this many extents, and the master may send twice as many. */
    PAGE_EXTENTS = 4096,
    SMALL_PAGE_EXTENTS = 128,
    CACHE_BYTES_A_PAGE_EXTENT = 1024,
};

static const struct file_range EVERYTHING = {0, FILE_SIZE_MAX};

static uint64_t version_of(const struct node *node)
{
    return node->mapping.lagging ? node->mapping.version : node->attr.data_version;
}

static void set_version(struct node *node, uint64_t version)
{
    node->mapping.version = version;
    node->mapping.lagging = version != node->attr.data_version;
}

bool mapping_find(const struct node *node, uint64_t offset, struct extent *rest)
{
    return !node->mapping.lagging && extent_map_find(&node->mapping.known, offset, rest);
}

bool mapping_is_whole(const struct node *node)
{
    return !node->mapping.lagging &&
           extent_map_known_to(&node->mapping.known, EVERYTHING) == FILE_SIZE_MAX;
}

/* A hole of a lagging mapping may lie past the end of its version, where nobody wrote zeros. */
static bool can_be_former(const struct mapping *mapping, const struct extent *extent)
{
    return extent->chunk || !mapping->lagging;
}

uint64_t mapping_kept_to(const struct node *node, uint64_t offset)
{
    enum {
        STEPS_MAX = 4096
    };
    const struct mapping *mapping = &node->mapping;
    struct extent extent;
    for (unsigned steps = 0; offset < node->attr.size; steps++, offset += extent.length) {
        if (steps == STEPS_MAX)
            return node->attr.size;
        if (!(extent_map_find(&mapping->known, offset, &extent) &&
              can_be_former(mapping, &extent)) &&
            !extent_map_find(&mapping->former, offset, &extent))
            break;
    }
    return offset;
}

static void keep_as_former(struct node *node, uint64_t from)
{
    struct mapping *mapping = &node->mapping;
    struct file_range range = {from, node->attr.size};
    for (struct extent extent; extent_map_next(&mapping->known, &range, &extent);)
        if (can_be_former(mapping, &extent))
            extent_map_put(&mapping->former, &extent);
}

void mapping_clear(struct node *node)
{
    extent_map_clear(&node->mapping.known);
    node->mapping.lagging = false;
}

static void retire(struct node *node)
{
    keep_as_former(node, 0);
    mapping_clear(node);
}

static void leave_version(struct node *node, const struct attr *next)
{
    struct mapping *mapping = &node->mapping;
    if (mapping->known.count <= FEW_EXTENTS || next->data_version < node->attr.data_version) {
        retire(node);
        return;
    }
    keep_as_former(node, next->size);
    extent_map_forget(&mapping->known, (struct file_range){next->size, node->attr.size});
    mapping->version = version_of(node);
    mapping->lagging = true;
}

void mapping_follow(struct node *node, const struct attr *next, bool by_commit)
{
    const struct attr *attr = &node->attr;
    if (next->data_version != attr->data_version && !by_commit)
        leave_version(node, next);
    /* Who may read the file now must not be shown what was cut off before. */
    if (next->mode != attr->mode || next->uid != attr->uid || next->gid != attr->gid ||
        next->xattr_count != attr->xattr_count) {
        extent_map_clear(&node->mapping.former);
        if (node->mapping.lagging)
            mapping_clear(node);
    }
}

void mapping_take_commit(struct node *node, const struct op_commit *commit, uint64_t end)
{
    for (size_t i = 0; i < commit->extents_count; i++) {
        struct extent extent = commit->extents[i];
        if (commit->append)
            extent.offset = end;
        end += extent.length;
        extent_map_put(&node->mapping.known, &extent);
    }
}

void mapping_take_cut(struct node *node, uint64_t size)
{
    keep_as_former(node, size);
    extent_map_put(&node->mapping.known, &(struct extent){size, .length = node->attr.size - size});
}

void mapping_doubt(struct meta *meta, struct node *node, struct file_range range, uint64_t gone)
{
    extent_map_forget(&node->mapping.known, range);
    if (gone)
        extent_map_forget_chunk(&node->mapping.known, gone);
    node_account(meta, node);
}

bool mapping_mark(const struct node *node, struct extent_mark *mark)
{
    *mark = (struct extent_mark){version_of(node), node->mapping.position};
    return node->mapping.lagging || node->mapping.known.count > FEW_EXTENTS;
}

/* While extents are being evicted, most of a large page would go before it is used. */
static uint32_t page_extents(const struct meta *meta, bool exact)
{
    uint64_t cache = meta->core->settings.metadata_cache, nearly = cache - cache / 8;
    if (!exact && meta->nodes.bytes > nearly && meta->mappings.bytes > nearly / 2)
        return SMALL_PAGE_EXTENTS;
    return (uint32_t)CLAMP(cache / CACHE_BYTES_A_PAGE_EXTENT, SMALL_PAGE_EXTENTS, PAGE_EXTENTS);
}

/* Pages are aligned, so that random reads fetch each part of the file about once. */
void mapping_choose_page(const struct meta *meta, const struct node *node, uint64_t offset,
                         bool exact, struct view_request *request)
{
    uint32_t extents = page_extents(meta, exact);
    uint64_t spacing = node->mapping.spacing, window = FILE_SIZE_MAX;
    while (spacing && window / extents > spacing)
        window /= 2;
    request->from = exact ? offset : offset - offset % window;
    request->to = exact ? 0 : request->from + window;
    request->limit = 2 * extents;
}

static void put_page(struct mapping *mapping, const struct inode_view *inode)
{
    uint64_t to = MIN(inode->mapped_to, inode->attr.size);
    if (to > inode->mapped_from)
        mapping->spacing = MAX((to - inode->mapped_from) / (inode->extents_count + 1), 1);
    extent_map_put_view(&mapping->known, inode);
}

void mapping_take_view(struct node *node, const struct inode_view *inode,
                       const struct extent_news *news)
{
    struct mapping *mapping = &node->mapping;
    uint64_t shown = inode->attr.data_version, version = version_of(node);
    bool has_page = inode->mapped_to > inode->mapped_from;
    /* A page takes longer to fetch than a commit, so a writer's own reads could starve:
     *   1. The master answers with a page of version 4.
     *   2. Our commit takes the node to version 5.
     *   3. The page arrives.
     * So it is taken, and the mapping lags until the commit has been replayed over it. */
    if (shown < node->attr.data_version && !(news && news->position))
        return;
    if (shown < version && !has_page)
        return;
    /* Such a page may also have set the mapping back since this replay was asked for. */
    bool asked = news && news->since && news->since->data_version <= version;
    if (asked && news->replayed) {
        for (size_t i = 0; i < news->changes.extents_count; i++)
            extent_map_put(&mapping->known, &news->changes.extents[i]);
    } else if (asked && shown > version) {
        retire(node);
    }
    if (asked || (has_page && !mapping->known.count)) {
        mapping->position = news ? news->position : 0;
        mapping->heard_ms = clock_ms();
    }
    if (asked || shown < version || (!inode->mapped_from && inode->mapped_to == FILE_SIZE_MAX))
        set_version(node, shown);
    if (has_page)
        put_page(mapping, inode);
}

static void unlist(struct mappings *mappings, struct mapping *mapping)
{
    if (mappings->large.head == mapping->link)
        mappings->hand = (struct mapping_hand){0};
    g_queue_delete_link(&mappings->large, g_steal_pointer(&mapping->link));
}

size_t mapping_account(struct meta *meta, struct node *node)
{
    struct mappings *mappings = &meta->mappings;
    struct mapping *mapping = &node->mapping;
    bool large = MAX(mapping->known.count, mapping->former.count) > FEW_EXTENTS;
    if (mapping->link)
        mappings->bytes -= mapping->bytes;
    mapping->bytes = mapping->known.bytes + mapping->former.bytes;
    if (large)
        mappings->bytes += mapping->bytes;
    if (large && !mapping->link) {
        g_queue_push_tail(&mappings->large, node);
        mapping->link = mappings->large.tail;
    } else if (!large && mapping->link) {
        unlist(mappings, mapping);
    }
    return mapping->bytes;
}

void mapping_free(struct meta *meta, struct node *node)
{
    mapping_clear(node);
    extent_map_clear(&node->mapping.former);
    mapping_account(meta, node);
}

static bool is_held(const struct mapping *mapping, struct file_range range)
{
    for (const GSList *link = mapping->holds; link; link = link->next) {
        const struct file_range *held = link->data;
        if (held->from < range.to && range.from < held->to)
            return true;
    }
    return false;
}

/* False once the hand is past the end of the map. */
static bool evict_from(struct node *node, struct mapping_hand *hand)
{
    struct mapping *mapping = &node->mapping;
    struct extent_map *map = hand->in_known ? &mapping->known : &mapping->former;
    for (struct file_range idle; extent_map_find_idle(map, hand->offset, &idle);) {
        hand->offset = idle.to;
        if (!hand->in_known || !is_held(mapping, idle)) {
            extent_map_forget(map, idle);
            return true;
        }
    }
    return false;
}

bool mappings_evict(struct meta *meta)
{
    struct mappings *mappings = &meta->mappings;
    struct mapping_hand *hand = &mappings->hand;
    /* Each node has two maps, and the first round may only find that all have been used. */
    for (guint maps = 0; mappings->large.head && maps <= 4 * mappings->large.length; maps++) {
        struct node *node = mappings->large.head->data;
        if (!pending_has(meta, node) && evict_from(node, hand)) {
            node_account(meta, node);
            return true;
        }
        if (hand->in_known)
            g_queue_push_tail_link(&mappings->large, g_queue_pop_head_link(&mappings->large));
        *hand = (struct mapping_hand){.in_known = !hand->in_known};
    }
    return false;
}
