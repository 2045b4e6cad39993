#include <sys/stat.h>

#include "common/wire/inode_numbers.h"
#include "fuse/client/state.h"

enum {
    EXTENTS_KEPT = 65536, /* of one file; past that, inserting gets slow */
    DIRECTORY_SHARE = 4,  /* one directory may fill a part in this many of the cache */
};

/* Where attributes come from. */
struct source {
    const struct ticket *ticket;
    uint64_t term, stamp;
    const struct op *op; /* our own operation, or NULL for a view */
};

void view_infer_contents(struct client *client, struct node *node)
{
    if (S_ISREG(node->attr.mode) && !node->attr.allocated)
        extent_map_put(&node->extents, &(struct extent){.length = FILE_SIZE_MAX});
    if (S_ISDIR(node->attr.mode) && !node->attr.size && !node->directory)
        node->directory = directory_new(client->session.cluster, true);
}

/* One step by our own operation leaves the contents good, once the caller has added that step. */
static void replace_attr(struct client *client, struct node *node, const struct attr *attr,
                         const struct op *op)
{
    bool known = node->attr.version != 0;
    bool step = known && op && attr->version == node->attr.version + 1;
    bool data_step = known && op && attr->data_version == node->attr.data_version + 1;
    if (attr->version != node->attr.version) {
        if (!step)
            node_drop_names(node);
        if (!step || !op->commit || attr->xattr_count != node->attr.xattr_count)
            node_drop_xattrs(node);
    }
    if (attr->data_version != node->attr.data_version) {
        g_clear_pointer(&node->digest, g_free);
        if (!data_step || !op->commit)
            node_retire_extents(node);
        /* Other operations on the file may have carried another mount's step. */
        if (!data_step || !(step || op->commit))
            node->foreign_version = attr->data_version;
    }
    /* Who may read the file now must not be shown what was cut off before. */
    if (attr->mode != node->attr.mode || attr->uid != node->attr.uid ||
        attr->gid != node->attr.gid || attr->xattr_count != node->attr.xattr_count)
        extent_map_clear(&node->former);
    node->attr = *attr;
    view_infer_contents(client, node);
}

/* Returns the node if it is now at the version shown. */
static struct node *take_inode(struct client *client, const struct source *source,
                               const struct inode_view *inode)
{
    struct node *node = node_pin(client, inode->attr.ino);
    /* Replies overtake each other. But one that was asked for after the last was taken in is the
     * later, whatever its version: the master may have been restored from a backup. */
    bool newer =
        inode->attr.version >= node->attr.version || node->installed_at <= source->ticket->clock;
    bool taken = newer && !behind_has(client, node);
    if (taken) {
        replace_attr(client, node, &inode->attr, source->op);
        node->installed_at = ++client->nodes.clock;
    }
    /* Our own operation has crossed with a queued change, and the node does not show it. */
    if (source->op && behind_has(client, node)) {
        node->attr.version++;
        node->lease = 0;
        node_distrust(client, node);
    }
    if (inode->lease) {
        node->granted = true;
        /* With changes queued, only a lease that was never interrupted vouches for the node. */
        if (recall_admits(client, source->ticket, source->term, source->stamp, node->ino) &&
            (!behind_has(client, node) || (node->lease & LEASE_READ))) {
            if (inode->lease & ~node->lease & LEASE_NAME)
                node->named_since = source->stamp;
            node->lease |= inode->lease;
        }
    }
    if (*inode->target && !node->target)
        node->target = g_strdup(inode->target);
    if (taken) {
        if (node->extents.count > EXTENTS_KEPT && inode->mapped_to)
            extent_map_clear(&node->extents);
        extent_map_put_view(&node->extents, inode);
        if (!node->digest && inode->sha256.length == sizeof *node->digest)
            node->digest = g_memdup2(inode->sha256.data, inode->sha256.length);
    }
    node_account(client, node);
    node_unpin(client, node);
    return taken ? node : NULL;
}

static void make_room_for_names(struct client *client, struct node *node)
{
    /* While changes are queued, the cached names are the only record of them. */
    if (node->directory && !behind_has(client, node) &&
        node->directory->bytes > client->settings.metadata_cache / DIRECTORY_SHARE)
        node_drop_names(node);
    if (!node->directory)
        node->directory = directory_new(client->session.cluster, false);
}

void view_set_name(struct client *client, struct node *directory, const struct entry *entry)
{
    make_room_for_names(client, directory);
    directory_set(directory->directory,
                  ino_is_shelf(entry->ino) ? &(struct entry){.name = entry->name} : entry);
    node_account(client, directory);
}

static void take_xattrs(struct node *node, const struct inode_view *inode)
{
    GString *packed = g_string_new(NULL);
    schema_pack(inode_view_schema(),
                &(struct inode_view){.xattrs = inode->xattrs, .xattrs_count = inode->xattrs_count},
                packed);
    node_drop_xattrs(node);
    node->xattrs = g_string_free_to_bytes(packed);
}

static void take_view(struct client *client, const struct view_query *query)
{
    const struct view *view = &query->view;
    struct source source = {&query->ticket, view->term, view->stamp, NULL};
    copies_learn(client, &view->map);
    for (size_t i = 1; i < view->inodes_count; i++)
        take_inode(client, &source, &view->inodes[i]);
    struct node *node = take_inode(client, &source, &view->inodes[0]);
    if (!node)
        return;
    if (query->route == route_lookup()) {
        view_set_name(client, node,
                      view->entries_count ? &view->entries[0]
                                          : &(struct entry){.name = query->request.name});
    } else if (query->route == route_list() ||
               (query->route == route_acquire() && query->request.plus)) {
        make_room_for_names(client, node);
        directory_add_page(node->directory, query->request.from, view);
    } else if (query->route == route_xattrs()) {
        take_xattrs(node, &view->inodes[0]);
    }
    node_account(client, node);
}

int view_fetch(struct client *client, const struct caller *caller, struct view_query *query)
{
    struct master_call call = {query->route, &query->request, &query->view, query->arena, 0};
    int code;
    do {
        code = session_await(client, caller);
        if (code < 0)
            return code;
        query->request.session = client->session.id;
        query->ticket = recall_ticket(client);
        code = session_call(client, caller, &call);
    } while (session_notice_end(client, query->request.session, code));
    if (code == 0 && !query->view.inodes_count)
        code = -EPROTO;
    if (code == 0)
        take_view(client, query);
    return code;
}

static int fetch_about(struct client *client, const struct caller *caller, struct node *node,
                       const struct route *route, uint64_t from)
{
    SCOPED_ARENA(arena);
    struct view_query query = {
        .route = route, .request = {.ino = node->ino, .from = from}, .arena = &arena};
    int code = behind_await(client, caller, node->queued_until);
    return code < 0 ? code : view_fetch(client, caller, &query);
}

int view_refresh(struct client *client, const struct caller *caller, struct node *node)
{
    bool current = node_is_current(client, node);
    client->counters.metadata.hits += current;
    client->counters.metadata.misses += !current;
    return current ? 0 : fetch_about(client, caller, node, route_getattr(), 0);
}

int view_map(struct client *client, const struct caller *caller, struct node *node, uint64_t offset)
{
    struct extent extent;
    int code = 0;
    while (code == 0 && !extent_map_find(&node->extents, offset, &extent))
        code = fetch_about(client, caller, node, route_extents(), offset);
    return code;
}

static const struct attr *find_attr(const struct result *result, uint64_t ino)
{
    for (size_t i = 0; i < result->inodes_count; i++)
        if (result->inodes[i].attr.ino == ino)
            return &result->inodes[i].attr;
    return NULL;
}

static void take_name(struct client *client, const struct result *result, struct node *directory,
                      const char *name, uint64_t ino)
{
    const struct attr *attr = find_attr(result, ino);
    view_set_name(
        client, directory,
        &(struct entry){.name = name, .ino = ino, .type = attr ? attr->mode & S_IFMT : 0});
}

static void take_extents(struct node *node, const struct op_commit *commit, uint64_t end)
{
    for (size_t i = 0; i < commit->extents_count; i++) {
        struct extent extent = commit->extents[i];
        if (commit->append)
            extent.offset = end;
        end += extent.length;
        extent_map_put(&node->extents, &extent);
    }
    if (node->extents.count > EXTENTS_KEPT)
        extent_map_clear(&node->extents);
}

/* Adds what the operation did to a node that is at the version that it left. */
static void take_step(struct client *client, struct node *node, const struct op *op,
                      const struct result *result)
{
    if (op->create && node->ino == op->create->parent)
        take_name(client, result, node, op->create->name, result->number);
    if (op->create && node->ino == result->number && S_ISLNK(node->attr.mode) && !node->target)
        node->target = g_strdup(op->create->target);
    if (op->link && node->ino == op->link->parent)
        take_name(client, result, node, op->link->name, op->link->ino);
    if (op->publish && node->ino == op->publish->parent)
        take_name(client, result, node, op->publish->name, op->publish->ino);
    if (op->unlink && node->ino == op->unlink->parent)
        take_name(client, result, node, op->unlink->name, 0);
    if (op->rename && node->ino == op->rename->parent)
        take_name(client, result, node, op->rename->name, op->rename->exchange ? result->other : 0);
    if (op->rename && node->ino == op->rename->new_parent)
        take_name(client, result, node, op->rename->new_name, result->number);
    if (op->commit && node->ino == op->commit->ino)
        take_extents(node, op->commit, result->number);
    node_account(client, node);
}

void view_take_result(struct client *client, const struct change *change, size_t index)
{
    const struct result *result = &change->reply.results[index];
    struct source source = {&change->ticket, change->reply.term, change->reply.stamp,
                            &change->ops[index]};
    for (size_t i = 0; i < result->inodes_count; i++) {
        struct node *node = take_inode(client, &source, &result->inodes[i]);
        if (node)
            take_step(client, node, source.op, result);
    }
}
