/* /v1/snapshots/diff: a page of the differences between two instants, as a user thinks of them. */
#include "master/diff/diff.h"

#include <string.h>
#include <sys/stat.h>

#include "common/env/clock.h"
#include "common/wire/inode_numbers.h"
#include "master/api/commands/command.h"
#include "master/state/snapshots.h"
#include "master/store/tree/page.h"

enum {
    PAGE_CHANGES = 1024,
    PAGE_RANGES = 8192,
    PAGE_TEXT = 1 << 20,
    PAIRED_LINKS_MAX = 64, /* with more names, a rename shows as a removal and a creation */
};

struct listing {
    struct reading *reading;
    const struct diff_request *request;
    struct diff_page *page;
    struct diff diff;
    struct diff_room room;
    size_t text;
};

static bool is_visible(const struct edge *edge)
{
    return !edge->directory || edge->directory->open;
}

struct edge_list {
    struct edge *edges;
    size_t edges_count;
};

/* The names of the inode that the actor can see on one side, and that the other side lacks. */
static struct edge_list list_own_edges(struct side *side, struct side *other, uint64_t ino,
                                       struct arena *arena)
{
    struct edge_list list = {0};
    struct edge_walk walk;
    side_start_edges(&walk, side, ino, arena);
    if (!S_ISDIR(walk.inode.attr.mode) && walk.inode.attr.nlink > PAIRED_LINKS_MAX)
        return list;
    while (side_next_edge(&walk) && walk.edge.directory) {
        const struct spot *there = side_spot(other, walk.edge.directory->ino);
        if (is_visible(&walk.edge) &&
            (!there->inside ||
             (there->open && side_find(other, there->ino, walk.edge.name) != ino)))
            *ARENA_PUSH(arena, list.edges) =
                (struct edge){walk.edge.directory, arena_text(arena, walk.edge.name)};
    }
    return list;
}

/* The other name of the rename that the event is one half of, or NULL. An inode's first lost name
 * goes with its first gained one, and so on. */
static const struct edge *find_partner(struct diff *diff, const struct diff_event *event,
                                       struct arena *arena)
{
    if (!event->kept)
        return NULL;
    const struct edge_list lost = list_own_edges(&diff->old, &diff->new, event->ino, arena);
    const struct edge_list gained = list_own_edges(&diff->new, &diff->old, event->ino, arena);
    const struct edge *own = event->kind == DIFF_LOST ? lost.edges : gained.edges;
    for (size_t i = 0; i < MIN(lost.edges_count, gained.edges_count); i++)
        if (own[i].directory == event->edge.directory && strcmp(own[i].name, event->edge.name) == 0)
            return event->kind == DIFF_LOST ? &gained.edges[i] : &lost.edges[i];
    return NULL;
}

static const char *show_path(struct listing *listing, const struct edge *edge)
{
    const char *path = side_path(edge, listing->reading->arena);
    listing->text += strlen(path);
    return path[0] != '\0' ? path : ".";
}

static struct diff_change *add_change(struct listing *listing, const char *kind,
                                      const struct edge *edge, const struct attr *inode)
{
    struct diff_change *change = ARENA_PUSH(listing->reading->arena, listing->page->changes);
    *change = (struct diff_change){.kind = kind,
                                   .path = show_path(listing, edge),
                                   .type = command_type_name(inode->mode),
                                   .ino = ino_origin(inode->ino),
                                   .size = inode->size};
    return change;
}

static void add_ranges(struct listing *listing, const struct diff_event *event,
                       const struct attr *inode, struct changed_range **ranges, size_t *count)
{
    if (listing->request->ranges && S_ISREG(inode->mode) &&
        access_allows(listing->reading->txn, listing->reading->actor, inode, R_OK))
        diff_ranges(&listing->diff, event, &listing->room, ranges, count);
}

static void list_name(struct listing *listing, const struct diff_event *event)
{
    SCOPED_ARENA(arena);
    struct diff *diff = &listing->diff;
    struct inode_row inode;
    bool lost = event->kind == DIFF_LOST;
    const struct edge *partner = find_partner(diff, event, &arena);
    if ((lost && partner) ||
        !side_inode(lost ? &diff->old : &diff->new, event->ino, &arena, &inode))
        return;
    if (partner) {
        add_change(listing, "renamed", partner, &inode.attr)->to = show_path(listing, &event->edge);
        return;
    }
    struct diff_change *change =
        add_change(listing, lost ? "removed" : "created", &event->edge, &inode.attr);
    const struct diff_event whole = {.kind = DIFF_GAINED, .ino = event->ino};
    if (!lost && !event->kept)
        add_ranges(listing, &whole, &inode.attr, &change->ranges, &change->ranges_count);
}

static bool have_same_xattrs(struct txn *txn, const struct attr *a, const struct attr *b)
{
    SCOPED_ARENA(arena);
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_XATTRS, KEY(a->ino), 1);
         a->xattr_count > 0 && scan_next(&scan);) {
        struct xattr_row own, other;
        scan_row(&scan, &arena, &own);
        if (!store_get(txn, TABLE_XATTRS, key_add_name(KEY(b->ino), key_name(&scan.key, 1)), &arena,
                       &other) ||
            bytes_compare(own.value, other.value) != 0)
            return false;
    }
    return a->xattr_count == b->xattr_count;
}

/* The mtime of a directory only repeats what is listed of its names. */
static bool have_same_attributes(struct txn *txn, const struct attr *a, const struct attr *b)
{
    return a->mode == b->mode && a->uid == b->uid && a->gid == b->gid && a->flags == b->flags &&
           (S_ISDIR(a->mode) || clock_compare(a->mtime, b->mtime) == 0) &&
           have_same_xattrs(txn, a, b);
}

static void list_inode(struct listing *listing, const struct diff_event *event)
{
    SCOPED_ARENA(arena);
    struct diff_page *page = listing->page;
    struct edge_walk walk;
    bool visible = false;
    for (side_start_edges(&walk, &listing->diff.new, event->ino, &arena);
         !visible && side_next_edge(&walk);)
        visible = is_visible(&walk.edge);
    const struct attr *new = &walk.inode.attr;
    if (visible && event->kind == DIFF_CONTINUED)
        add_ranges(listing, event, new, &page->more_ranges, &page->more_ranges_count);
    struct inode_row old;
    if (!visible || event->kind == DIFF_CONTINUED || !event->kept ||
        !side_inode(&listing->diff.old, event->ino, &arena, &old))
        return;
    bool content = old.attr.data_version != new->data_version;
    bool attributes = !have_same_attributes(listing->reading->txn, &old.attr, new);
    if (!content && !attributes)
        return;
    struct diff_change *change = add_change(listing, "changed", &walk.edge, new);
    change->content = content;
    change->attributes = attributes;
    if (content)
        add_ranges(listing, event, new, &change->ranges, &change->ranges_count);
}

static int find_epoch(const struct reading *reading, const char *name, uint64_t *epoch)
{
    struct snapshot_row row = {0};
    int code = snapshots_find(reading->txn, reading->directory.attr.ino, name, reading->arena, &row,
                              reading->error);
    *epoch = row.epoch;
    return code;
}

static int read_page(struct reading *reading, const void *request_in, void *reply)
{
    const struct diff_request *request = request_in;
    struct listing listing = {reading, request, reply, .room = {PAGE_RANGES, UINT64_MAX}};
    struct diff_order order = {request->ino, .new = UINT64_MAX, reading->actor, request->from};
    int code = command_check_live(reading);
    if (code == 0)
        code = find_epoch(reading, request->old, &order.old);
    if (code == 0 && request->new[0] != '\0')
        code = find_epoch(reading, request->new, &order.new);
    if (code == 0)
        code = diff_begin(&listing.diff, reading->txn, &order, reading->arena, reading->error);
    if (code != 0)
        return code;
    size_t limit = request->limit == 0 ? PAGE_CHANGES : MIN(request->limit, PAGE_CHANGES);
    struct diff_event event;
    while (listing.page->changes_count < limit && listing.text < PAGE_TEXT &&
           diff_next(&listing.diff, &event))
        (event.kind == DIFF_LOST || event.kind == DIFF_GAINED ? list_name : list_inode)(&listing,
                                                                                        &event);
    listing.page->unreadable = listing.diff.unreadable;
    listing.page->next = diff_end(&listing.diff);
    return 0;
}

int api_snapshot_diff(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct diff_request *request = request_in;
    const struct reading_order order = {request->ino, &request->actor, R_OK | X_OK,
                                        request->from.length == 0 && request->new[0] == '\0',
                                        .read = read_page};
    return command_read(exchange, &order, request, reply);
}
