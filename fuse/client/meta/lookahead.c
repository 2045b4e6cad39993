#include "fuse/client/meta/lookahead.h"

#include <sys/stat.h>

#include "fuse/client/meta/internal.h"
#include "fuse/client/meta/walk.h"

/* Amounts are in inodes. */
enum {
    AHEAD_MOST = 1024,
    CACHE_BYTES_EACH = 4096, /* so a reply fills about an eighth of `metadata_cache` at most */
    LOOKUPS_BEFORE_WHOLE = 4,
    FOR_A_LOOKUP = 16,
    FOR_A_DISTANT_REQUEST = 128,
    FOR_A_LISTED_ENTRY = 2,
    FOR_A_DISTANT_ENTRY = 8,
    PAUSE_MS = 10000, /* ends a walk */
    ONWARD_MOST = 256,
};

static uint32_t bounded(const struct meta *meta, uint64_t ahead)
{
    return (uint32_t)MIN(ahead,
                         MIN(meta->core->settings.metadata_cache / CACHE_BYTES_EACH, AHEAD_MOST));
}

void lookahead_plan_lookup(struct meta *meta, struct node *directory, struct view_request *request)
{
    bool distant = core_master_is_distant(meta->core);
    uint64_t lookups = ++directory->trail.lookups;
    if (pending_has(meta, directory) || (!distant && lookups < LOOKUPS_BEFORE_WHOLE))
        return;
    uint32_t ahead = bounded(meta, lookups * (distant ? FOR_A_DISTANT_REQUEST : FOR_A_LOOKUP));
    /* A directory that keeps changing would be sent again and again. */
    request->plus = node_is_current(meta, directory) && directory->attr.size <= ahead;
    if (distant)
        request->ahead = ahead;
    else if (request->plus)
        request->ahead = (uint32_t)directory->attr.size;
}

static bool is_in_walk(struct meta *meta, const struct node *directory)
{
    const struct node *parent = node_find(meta, directory->trail.directory);
    return parent && parent->trail.listed && clock_ms() < meta->lookahead.listed_ms + PAUSE_MS;
}

void lookahead_plan_page(struct meta *meta, const struct node *directory, struct view_query *query)
{
    struct view_request *request = &query->request;
    bool walking = is_in_walk(meta, directory);
    uint32_t least = core_master_is_distant(meta->core) ? FOR_A_DISTANT_REQUEST : 0;
    /* The second time, most of what is below it is likely to be cached. */
    if (directory->trail.listed || !request->plus)
        return;
    request->ahead = bounded(meta, MAX(walking ? meta->lookahead.earned : 0, least));
    struct walk walk = walk_after(meta, directory, walking ? 2 * request->ahead : 0);
    uint64_t wanted = 0;
    for (const struct node *node; wanted < request->ahead && request->onward_count < ONWARD_MOST &&
                                  (node = walk_next(&walk));) {
        if (S_ISDIR(node->attr.mode) && !walk_can_enter(node) && !node->trail.listed &&
            node->attr.size < request->ahead && !pending_has(meta, node)) {
            *ARENA_PUSH(query->arena, request->onward) = node->ino;
            wanted += 1 + node->attr.size;
        }
    }
}

void lookahead_note_page(struct meta *meta, struct node *directory, const struct view *page)
{
    struct lookahead *lookahead = &meta->lookahead;
    uint64_t each = core_master_is_distant(meta->core) ? FOR_A_DISTANT_ENTRY : FOR_A_LISTED_ENTRY;
    if (clock_ms() >= lookahead->listed_ms + PAUSE_MS)
        lookahead->earned = 0;
    if (is_in_walk(meta, directory) && !directory->trail.listed)
        lookahead->earned = bounded(meta, lookahead->earned + each * (page->entries_count + 1));
    lookahead->listed_ms = clock_ms();
    directory->trail.listed = true;
}

void lookahead_note_view(struct meta *meta, const struct view_query *query)
{
    const struct view *view = &query->view;
    uint32_t *earned = &meta->lookahead.earned;
    for (size_t i = 0; query->route == route_list() && i < view->inodes_count; i++)
        *earned -= (uint32_t)MIN(view->inodes[i].entries_count, *earned);
}
