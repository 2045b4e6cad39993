/* Reading directories, one page in memory at a time. */
#include <sys/stat.h>

#include "common/wire/inode_numbers.h"
#include "common/wire/names.h"
#include "fuse/client/internal.h"
#include "fuse/client/meta/directory.h"
#include "fuse/client/meta/lookahead.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/meta/pending.h"
#include "fuse/client/meta/view.h"
#include "fuse/client/session/session.h"
#include "fuse/client/write/overlay.h"

/* The kernel reads one open directory from one thread at a time. */
struct listing {
    GList link; /* in the client's `listings` */
    uint64_t ino;
    /* The page is kept here too, because a busy directory has no lease to cache it under. As POSIX
     * allows, it does not show changes made since the listing began. */
    struct arena arena;
    struct view page;
    uint64_t *cookies;
    uint64_t from;
    bool loaded;
    bool shows_snapshots;
};

struct listing *client_listing_open(struct client *client, uint64_t ino)
{
    struct listing *listing = g_new0(struct listing, 1);
    listing->ino = ino;
    listing->link.data = listing;
    client_enter(client);
    g_queue_push_tail_link(&client->listings, &listing->link);
    client_leave(client, 0);
    return listing;
}

void client_listing_close(struct client *client, struct listing *listing)
{
    client_enter(client);
    g_queue_unlink(&client->listings, &listing->link);
    client_leave(client, 0);
    arena_free(&listing->arena);
    g_free(listing);
}

void client_listing_show_snapshots(struct listing *listing)
{
    listing->shows_snapshots = true;
}

static bool page_follows(const struct listing *listing, uint64_t from)
{
    size_t count = listing->page.entries_count;
    return listing->loaded && from >= listing->from &&
           (listing->page.last || (count && from < listing->cookies[count - 1]));
}

/* One request for a page's attributes is cheaper than one each for a few of them. */
static bool lacks_attrs(struct client *client, const struct view *page)
{
    size_t missing = 0;
    for (size_t i = 0; i < page->entries_count; i++)
        missing += !node_is_current(client->meta, node_find(client->meta, page->entries[i].ino));
    return missing > 2 && missing > page->entries_count / 8;
}

static int load_page(struct client *client, const struct caller *caller, struct listing *listing,
                     struct node *directory, uint64_t from, bool plus)
{
    arena_free(&listing->arena);
    listing->loaded = false;
    plus |= directory->looked_into;
    directory->looked_into = false;
    if (!node_is_current(client->meta, directory) ||
        !directory_get_page(directory->directory, from, &listing->arena, &listing->page) ||
        (plus && lacks_attrs(client, &listing->page))) {
        struct view_query query = {.route = route_list(),
                                   .request = {.ino = listing->ino, .from = from, .plus = plus},
                                   .arena = &listing->arena};
        lookahead_plan_page(client->meta, directory, &query);
        int code = pending_await(client->meta, caller, directory->queued_until);
        if (code == 0)
            code = view_fetch(client->meta, caller, &query);
        if (code < 0)
            return code;
        listing->page = query.view;
    }
    lookahead_note_page(client->meta, directory, &listing->page);
    listing->cookies = ARENA_NEW(&listing->arena, uint64_t, listing->page.entries_count);
    for (size_t i = 0; i < listing->page.entries_count; i++)
        listing->cookies[i] =
            name_cookie(session_cluster(client->session), listing->page.entries[i].name);
    listing->from = from;
    listing->loaded = true;
    return 0;
}

static bool give(struct client *client, const struct node *directory, const struct entry *entry,
                 uint64_t cookie, const struct listing_reader *reader)
{
    uint64_t ino;
    const struct node *node = reader->plus ? node_find(client->meta, entry->ino) : NULL;
    if (!node_is_current(client->meta, node) || !node_is_current(client->meta, directory) ||
        !directory_find(directory->directory, entry->name, &ino) || ino != entry->ino ||
        file_has_appends(client->writer, node))
        return reader->take(reader->context, entry, cookie, NULL);
    struct client_stat stat;
    file_describe(client->writer, node, directory->ino, &stat);
    return reader->take(reader->context, entry, cookie, &stat);
}

static int list(struct client *client, const struct caller *caller, struct listing *listing,
                struct node *directory, uint64_t from, const struct listing_reader *reader)
{
    uint64_t first = MAX(from, (uint64_t)NAME_COOKIE_FIRST);
    if (from == 0 || !page_follows(listing, first)) {
        int code = load_page(client, caller, listing, directory, first, reader->plus);
        if (code < 0)
            return code;
    }
    struct entry dots[NAME_COOKIE_FIRST] = {
        {".", listing->ino, S_IFDIR},
        {"..", directory->attr.parent ? directory->attr.parent : listing->ino, S_IFDIR}};
    if (listing->shows_snapshots)
        dots[0] = (struct entry){SNAPSHOTS_NAME, ino_of_shelf(listing->ino), S_IFDIR};
    for (; from < NAME_COOKIE_FIRST; from++)
        if (!reader->take(reader->context, &dots[from], from + 1, NULL))
            return 0;
    for (size_t i = 0; i < listing->page.entries_count; i++)
        if (listing->cookies[i] > from &&
            !give(client, directory, &listing->page.entries[i], listing->cookies[i], reader))
            break;
    return 0;
}

int client_list(struct client *client, const struct caller *caller, struct listing *listing,
                uint64_t from, const struct listing_reader *reader)
{
    client_enter(client);
    struct node *directory = node_pin(client->meta, listing->ino);
    int code = list(client, caller, listing, directory, from, reader);
    node_unpin(client->meta, directory);
    /* The directory was removed, and has been destroyed since. */
    return client_leave(client, code == -ESTALE ? -ENOENT : code);
}
