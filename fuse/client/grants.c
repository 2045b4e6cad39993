#include <string.h>

#include "common/base/order.h"
#include "common/wire/slice.h"
#include "fuse/client/state.h"

enum {
    ASKED_EXTENTS = 256,
    KEPT_GRANTS = 16384, /* of one file */
};

struct read_grant *read_grant_ref(struct read_grant *grant)
{
    return grant ? g_rc_box_acquire(grant) : NULL;
}

void read_grant_unref(struct read_grant *grant)
{
    if (grant)
        g_rc_box_release(grant);
}

uint64_t grants_use_until(const struct issued_grant *issued)
{
    return clock_ms() + issued->life_ms - issued->life_ms / 4;
}

static struct read_grant *new_grant(const struct issued_grant *issued, struct extent extent)
{
    size_t size = strlen(issued->text) + 1;
    struct read_grant *grant = g_rc_box_alloc(sizeof *grant + size);
    *grant = (struct read_grant){.extent = extent,
                                 .renew_ms = clock_ms() + issued->life_ms / 4,
                                 .until_ms = grants_use_until(issued)};
    memcpy(grant->text, issued->text, size);
    return grant;
}

void grants_free(struct client *client)
{
    read_grant_unref(client->grants.all);
}

void grants_take_all(struct client *client, const struct issued_grant *issued)
{
    if (!*issued->text)
        return;
    read_grant_unref(client->grants.all);
    client->grants.all = new_grant(issued, (struct extent){0});
}

bool grants_want_renewal(const struct client *client)
{
    return client->grants.all && clock_ms() >= client->grants.all->renew_ms;
}

/* The file's grant that starts last, but not after `offset`. */
static struct read_grant *grant_before(const struct file *file, uint64_t offset)
{
    if (!file->grants)
        return NULL;
    GTreeNode *after = g_tree_upper_bound(file->grants, &offset);
    GTreeNode *at = after ? g_tree_node_previous(after) : g_tree_node_last(file->grants);
    return at ? g_tree_node_value(at) : NULL;
}

static void keep(struct file *file, struct read_grant *grant)
{
    if (!file->grants)
        file->grants =
            g_tree_new_full(order_ids_in_tree, NULL, NULL, (GDestroyNotify)read_grant_unref);
    uint64_t last = grant->extent.offset + grant->extent.length - 1;
    for (struct read_grant *old;
         (old = grant_before(file, last)) && old->extent.offset >= grant->extent.offset;)
        g_tree_remove(file->grants, &old->extent.offset);
    g_tree_insert(file->grants, &grant->extent.offset, grant);
}

/* Only a damaged store has an extent without its chunk. No grant for that is of any use. */
static bool lacks_chunk_at(const struct view *view, uint64_t offset)
{
    const struct extent *first = view->inodes->extents;
    if (view->inodes->extents_count == 0 || first->offset > offset)
        return false;
    for (size_t i = 0; i < view->map.chunks_count; i++)
        if (view->map.chunks[i].chunk == first->chunk)
            return false;
    return true;
}

static int renew(struct client *client, const struct caller *caller, struct file *file,
                 uint64_t offset)
{
    SCOPED_ARENA(arena);
    struct view_query query = {
        .route = route_extents(),
        .request = {.ino = file->node->ino, .from = offset, .limit = ASKED_EXTENTS, .grant = true},
        .arena = &arena};
    int code = behind_await(client, caller, file->node->queued_until);
    if (code == 0)
        code = view_fetch(client, caller, &query);
    if (code < 0)
        return code;
    const struct view *view = &query.view;
    INVARIANT(view->inodes);
    if (view->grants_count == 1 && !view->grants->chunk) {
        grants_take_all(client, view->grants);
        return 0;
    }
    if (view->grants_count != view->inodes->extents_count)
        return -EPROTO;
    g_clear_pointer(&client->grants.all, read_grant_unref);
    if (file->grants && g_tree_nnodes(file->grants) > KEPT_GRANTS)
        g_tree_remove_all(file->grants);
    for (size_t i = 0; i < view->grants_count; i++) {
        struct read_grant *grant = new_grant(&view->grants[i], view->inodes->extents[i]);
        grant->fragment = copies_first_fragment(client, grant->extent.chunk);
        keep(file, grant);
    }
    return lacks_chunk_at(view, offset) ? -E_DAMAGED : 0;
}

struct slice_range grants_slices_of(struct client *client, const struct file *file,
                                    const struct extent *extent)
{
    uint64_t from = extent->chunk_offset, to = from + extent->length;
    struct slice_range range = {.chunk = extent->chunk, .first = (uint32_t)(from / SLICE_PAYLOAD)};
    if (!client->grants.all) {
        range.grant = grant_before(file, extent->offset);
        const struct extent *granted = range.grant ? &range.grant->extent : NULL;
        if (!granted || granted->chunk != extent->chunk || from < granted->chunk_offset ||
            from >= granted->chunk_offset + granted->length)
            return (struct slice_range){0};
        to = MIN(to, granted->chunk_offset + granted->length);
    }
    range.count = slices_for(to) - range.first;
    return range;
}

int grants_get_piece(struct client *client, const struct caller *caller, struct file *file,
                     const struct extent *extent, enum piece_use use, struct piece **piece)
{
    for (bool renewed = false;; renewed = true) {
        struct slice_range range = grants_slices_of(client, file, extent);
        int code = -E_GRANT_EXPIRED;
        if (range.count) {
            read_grant_ref(range.grant);
            code = piece_get(client, caller, range, use, piece);
            /* No new one takes its place if the file has a hole there by now. */
            if (code == -E_GRANT_EXPIRED && range.grant)
                g_tree_remove(file->grants, &range.grant->extent.offset);
            read_grant_unref(range.grant);
        }
        if (code != -E_GRANT_EXPIRED || (renewed && !range.count))
            return code;
        code = renew(client, caller, file, extent->offset);
        if (code < 0)
            return code;
    }
}
