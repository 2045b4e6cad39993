#include "fuse/client/meta/view.h"

#include <sys/stat.h>

#include "common/wire/inode_numbers.h"
#include "common/wire/names.h"
#include "fuse/client/chunks/copies.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/meta/directory.h"
#include "fuse/client/meta/internal.h"
#include "fuse/client/meta/lookahead.h"
#include "fuse/client/meta/names_replay.h"
#include "fuse/client/meta/walk.h"
#include "fuse/client/meta/xattr_cache.h"
#include "fuse/client/session/session.h"

enum {
    MOVES_PAUSE_MS = 2000,
    DIRECTORY_SHARE = 4, /* one directory may fill a part in this many of the cache */
};

/* Where attributes come from. */
struct source {
    const struct ticket *ticket;
    uint64_t term, stamp;
    const struct op *op; /* our own operation, or NULL for a view */
};

void view_infer_contents(struct meta *meta, struct node *node)
{
    if (S_ISREG(node->attr.mode) && !node->attr.allocated)
        mapping_take_view(node, &(struct inode_view){node->attr, .mapped_to = FILE_SIZE_MAX}, NULL);
    if (S_ISDIR(node->attr.mode) && !node->attr.size && !node->directory)
        node->directory = directory_new(session_cluster(meta->session), true);
}

/* One step by our own operation leaves the contents good, once the caller has added that step. */
static void replace_attr(struct meta *meta, struct node *node, const struct attr *attr,
                         const struct op *op)
{
    bool known = node->attr.version != 0;
    bool step = known && op && attr->version == node->attr.version + 1;
    bool data_step = known && op && attr->data_version == node->attr.data_version + 1;
    if (attr->version != node->attr.version) {
        node->trail.lookups = 0;
        if (!step)
            names_outdate(meta, node);
        if (!step || !op->commit || attr->xattr_count != node->attr.xattr_count)
            node_drop_xattrs(node);
    }
    if (attr->data_version != node->attr.data_version) {
        g_clear_pointer(&node->digest, g_free);
        /* Other operations on the file may have carried another mount's step. */
        if (!data_step || !(step || op->commit))
            node->foreign_version = attr->data_version;
    }
    mapping_follow(node, attr, data_step && op->commit);
    node->attr = *attr;
    view_infer_contents(meta, node);
}

/* Returns the node if it is now at the version shown. */
static struct node *take_inode(struct meta *meta, const struct source *source,
                               const struct inode_view *inode, const struct extent_news *news)
{
    struct node *node = node_pin(meta, inode->attr.ino);
    /* Replies overtake each other:
     *   1. The master answers one request with version 4, and then another with version 5.
     *   2. The second reply arrives first, and is installed.
     *   3. The first would take the node back to version 4.
     * So a lower version is ignored, unless it was asked for after step 2. Then it is the later
     * one, from a master that has been restored from a backup. */
    bool newer =
        inode->attr.version >= node->attr.version || node->installed_at <= source->ticket->clock;
    bool taken = newer && !pending_has(meta, node);
    if (taken) {
        replace_attr(meta, node, &inode->attr, source->op);
        node->installed_at = ++meta->nodes.clock;
    }
    if (inode->lease) {
        node->granted = true;
        /* With changes queued, only a lease that was never interrupted vouches for the node. */
        if (recall_admits(meta, source->ticket, source->term, source->stamp, node->ino) &&
            (!pending_has(meta, node) || (node->lease & LEASE_READ))) {
            if (inode->lease & ~node->lease & LEASE_NAME)
                node->named_since = source->stamp;
            node->lease |= inode->lease;
        }
    }
    if (*inode->target && !node->target)
        node->target = g_strdup(inode->target);
    if (taken || (news && !pending_has(meta, node)))
        mapping_take_view(node, inode, news);
    if (taken && !node->digest && inode->sha256.length == sizeof *node->digest)
        node->digest = g_memdup2(inode->sha256.data, inode->sha256.length);
    node_account(meta, node);
    node_unpin(meta, node);
    return taken ? node : NULL;
}

static void make_room_for_names(struct meta *meta, struct node *node)
{
    /* While changes are queued, the cached names are the only record of them. */
    if (node->directory && !pending_has(meta, node) &&
        node->directory->bytes > meta->core->settings.metadata_cache / DIRECTORY_SHARE)
        node_drop_names(node);
    if (!node->directory)
        node->directory = directory_new(session_cluster(meta->session), false);
}

void view_set_name(struct meta *meta, struct node *directory, const struct entry *entry)
{
    make_room_for_names(meta, directory);
    directory_set(directory->directory,
                  ino_is_shelf(entry->ino) ? &(struct entry){.name = entry->name} : entry);
    node_account(meta, directory);
}

static bool is_listing(const struct view_query *query)
{
    return query->route == route_list() || (query->route == route_acquire() && query->request.plus);
}

/* The inodes of its entries have been taken. */
static void take_whole(struct meta *meta, const struct inode_view *shown)
{
    const struct view page = {
        .entries = shown->entries, .entries_count = shown->entries_count, .last = true};
    struct node *node = page.entries_count ? node_find(meta, shown->attr.ino) : NULL;
    if (!node || node->attr.version != shown->attr.version || pending_has(meta, node))
        return;
    node_drop_names(node);
    make_room_for_names(meta, node);
    directory_add_page(node->directory, NAME_COOKIE_FIRST, &page);
    walk_note_entries(meta, node, &page);
    node->trail.lookups = 0;
    node_account(meta, node);
}

static void take_view(struct meta *meta, const struct view_query *query,
                      const struct extent_news *news)
{
    const struct view *view = &query->view;
    struct source source = {&query->ticket, view->term, view->stamp, NULL};
    copies_learn(meta->chunks, &view->map);
    for (size_t i = 1; i < view->inodes_count; i++)
        take_inode(meta, &source, &view->inodes[i], NULL);
    struct node *node = take_inode(meta, &source, &view->inodes[0], news);
    for (size_t i = 0; i < view->inodes_count; i++)
        take_whole(meta, &view->inodes[i]);
    lookahead_note_view(meta, query);
    if (!node)
        return;
    names_take_replay(meta, node, query);
    if (query->route == route_lookup()) {
        view_set_name(meta, node,
                      view->entries_count ? &view->entries[0]
                                          : &(struct entry){.name = query->request.name});
    } else if (is_listing(query)) {
        make_room_for_names(meta, node);
        directory_add_page(node->directory, query->request.from, view);
        walk_note_entries(meta, node, view);
    } else if (query->route == route_xattrs()) {
        xattr_cache_keep(node, &view->inodes[0]);
    }
    node_account(meta, node);
}

static bool are_valid(const struct extent *extents, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (!extent_is_valid(&extents[i]))
            return false;
    return true;
}

static bool unpack_list(struct bytes packed, struct arena *arena, struct extent_list *list)
{
    return !packed.length || schema_unpack(extent_list_schema(), packed, arena, list) == 0;
}

static int unpack_view(struct view_query *query, struct extent_news *news)
{
    struct view *view = &query->view;
    struct extent_list page = {0};
    *news = (struct extent_news){query->request.since, view->replayed, .position = view->position};
    if (!view->inodes_count || !unpack_list(view->packed, query->arena, &page) ||
        !unpack_list(view->changes, query->arena, &news->changes))
        return -EPROTO;
    if (page.extents_count) {
        view->inodes->extents = page.extents;
        view->inodes->extents_count = page.extents_count;
    }
    for (const struct inode_view *inode = view->inodes; inode < view->inodes + view->inodes_count;
         inode++)
        if (inode->mapped_to > FILE_SIZE_MAX || !are_valid(inode->extents, inode->extents_count))
            return -EIO;
    return are_valid(news->changes.extents, news->changes.extents_count) ? 0 : -EIO;
}

/* A node with queued changes is at a version that the master may never have. */
static void ask_for_replay(struct meta *meta, struct view_query *query)
{
    const struct node *node = node_find(meta, query->request.ino);
    struct extent_mark mark;
    query->request.since =
        node && !pending_has(meta, node) && mapping_mark(node, &mark) &&
                (query->route == route_getattr() || query->route == route_extents())
            ? arena_copy(query->arena, &mark, sizeof mark)
            : NULL;
}

/* A file could be destroyed while it is open here:
 *   1. The master shows us an inode. Then the session or the term ends.
 *   2. We declare which inodes we know, and the reply of step 1 arrives only after that.
 *   3. The file is opened and removed, and the master sees no need to ask us. */
static bool is_bygone(const struct meta *meta, const struct view_query *query, uint64_t asked_in)
{
    uint64_t term = session_term(meta->session);
    return query->request.session != session_id(meta->session) ||
           (asked_in != term && query->view.term != term);
}

int view_fetch(struct meta *meta, const struct caller *caller, struct view_query *query)
{
    struct master_call call = {query->route, &query->request, &query->view, query->arena, 0};
    struct extent_news news;
    uint64_t term;
    int code;
    query->request.packed = query->route == route_extents();
    do {
        code = session_await(meta->session, caller);
        if (code < 0)
            return code;
        query->request.session = session_id(meta->session);
        query->ticket = recall_ticket(meta);
        ask_for_replay(meta, query);
        if (query->route == route_lookup() || is_listing(query))
            names_ask_for_replay(meta, &query->request);
        term = session_term(meta->session);
        code = session_call(meta->session, caller, &call);
    } while (session_notice_end(meta->session, query->request.session, code) ||
             (code == 0 && is_bygone(meta, query, term)));
    if (code == 0)
        code = unpack_view(query, &news);
    if (code == 0)
        take_view(meta, query, query->request.packed || query->request.since ? &news : NULL);
    return code;
}

static int fetch_about(struct meta *meta, const struct caller *caller, struct node *node,
                       const struct route *route, struct view_request request)
{
    SCOPED_ARENA(arena);
    struct view_query query = {.route = route, .request = request, .arena = &arena};
    query.request.ino = node->ino;
    int code = pending_await(meta, caller, node->queued_until);
    return code < 0 ? code : view_fetch(meta, caller, &query);
}

static int fetch_attributes(struct meta *meta, const struct caller *caller, struct node *node)
{
    return fetch_about(meta, caller, node, route_getattr(), (struct view_request){0});
}

int view_fetch_xattrs(struct meta *meta, const struct caller *caller, struct node *node)
{
    return fetch_about(meta, caller, node, route_xattrs(), (struct view_request){0});
}

int view_refresh(struct meta *meta, const struct caller *caller, struct node *node)
{
    bool current = node_is_current(meta, node);
    meta->core->counters.metadata.hits += current;
    meta->core->counters.metadata.misses += !current;
    return current ? 0 : fetch_attributes(meta, caller, node);
}

int view_map(struct meta *meta, const struct caller *caller, struct node *node,
             struct file_range range)
{
    struct mapping *mapping = &node->mapping;
    mapping->holds = g_slist_prepend(mapping->holds, &range);
    uint64_t at = range.from;
    int code = 0;
    for (bool exact = false; code == 0; exact = true) {
        at = extent_map_known_to(&mapping->known, (struct file_range){at, range.to});
        if (at == range.to) /* what came before may have been dropped meanwhile */
            at = extent_map_known_to(&mapping->known, range);
        if (at == range.to && !mapping->lagging)
            break;
        nodes_trim(meta);
        struct view_request page = {0};
        mapping_choose_page(meta, node, at, exact, &page);
        code = at < range.to ? fetch_about(meta, caller, node, route_extents(), page)
                             : fetch_attributes(meta, caller, node);
    }
    mapping->holds = g_slist_remove(mapping->holds, &range);
    return code;
}

static void seek_moves_job(void *context, const struct caller *caller, void *node)
{
    struct caller brief = *caller;
    brief.deadline_ms = clock_ms() + MOVES_PAUSE_MS / 2;
    fetch_attributes(context, &brief, node);
    node_unpin(context, node);
}

void view_seek_moves(struct meta *meta, struct node *node)
{
    if (clock_ms() < node->mapping.heard_ms + MOVES_PAUSE_MS || !ino_is_live(node->ino) ||
        pending_has(meta, node))
        return;
    node->mapping.heard_ms = clock_ms();
    jobs_run(meta->core, JOB_FETCH, seek_moves_job, meta, node_pin(meta, node->ino));
}

static const struct attr *find_attr(const struct result *result, uint64_t ino)
{
    for (size_t i = 0; i < result->inodes_count; i++)
        if (result->inodes[i].attr.ino == ino)
            return &result->inodes[i].attr;
    return NULL;
}

static void take_name(struct meta *meta, const struct result *result, struct node *directory,
                      const char *name, uint64_t ino)
{
    const struct attr *attr = find_attr(result, ino);
    view_set_name(
        meta, directory,
        &(struct entry){.name = name, .ino = ino, .type = attr ? attr->mode & S_IFMT : 0});
}

/* The inode that a rename has left under the old name, or 0. */
static uint64_t left_behind(const struct op_rename *rename, const struct result *result)
{
    for (size_t i = 0; rename->whiteout && i < result->inodes_count; i++) {
        const struct attr *attr = &result->inodes[i].attr;
        if (S_ISCHR(attr->mode) && attr->ino != result->number && attr->ino != result->other)
            return attr->ino;
    }
    return rename->exchange ? result->other : 0;
}

/* Adds what the operation did to a node that is at the version that it left. */
static void take_step(struct meta *meta, struct node *node, const struct op *op,
                      const struct result *result)
{
    if (op->create && node->ino == op->create->parent)
        take_name(meta, result, node, op->create->name, result->number);
    if (op->create && node->ino == result->number && S_ISLNK(node->attr.mode) && !node->target)
        node->target = g_strdup(op->create->target);
    if (op->link && node->ino == op->link->parent)
        take_name(meta, result, node, op->link->name, op->link->ino);
    if (op->publish && node->ino == op->publish->parent)
        take_name(meta, result, node, op->publish->name, op->publish->ino);
    if (op->unlink && node->ino == op->unlink->parent)
        take_name(meta, result, node, op->unlink->name, 0);
    if (op->rename && node->ino == op->rename->parent)
        take_name(meta, result, node, op->rename->name, left_behind(op->rename, result));
    if (op->rename && node->ino == op->rename->new_parent)
        take_name(meta, result, node, op->rename->new_name, result->number);
    if (op->commit && node->ino == op->commit->ino)
        mapping_take_commit(node, op->commit, result->number);
    node_account(meta, node);
}

void view_take_result(struct meta *meta, const struct change *change, const struct ticket *ticket,
                      size_t index)
{
    const struct result *result = &change->reply.results[index];
    struct source source = {ticket, change->reply.term, change->reply.stamp, &change->ops[index]};
    for (size_t i = 0; i < result->inodes_count; i++) {
        struct node *node = take_inode(meta, &source, &result->inodes[i], NULL);
        if (node)
            take_step(meta, node, source.op, result);
    }
}
