#include "master/api/whole_directories.h"

#include <sys/stat.h>

#include "common/env/clock.h"
#include "master/state/tails.h"
#include "master/store/entries.h"

enum {
    AHEAD_MAX = 2048,
    ONWARD_MAX = 256,
    SPARE_MS = 500, /* with a cold store, the mount would give up before it had any answer */
};

struct spares {
    struct viewing *viewing;
    size_t room; /* inodes */
    uint64_t until_ms;
    GQueue waiting; /* directories that have been shown, by their places in the view */
};

static struct spares begin(struct viewing *viewing, const struct view_request *request)
{
    return (struct spares){viewing, viewing->frugal ? 0 : MIN(request->ahead, AHEAD_MAX),
                           clock_ms() + SPARE_MS, G_QUEUE_INIT};
}

static bool show_spare(struct spares *spares, uint64_t ino, uint32_t lease)
{
    struct viewing *viewing = spares->viewing;
    if (clock_ms() >= spares->until_ms)
        spares->room = 0;
    if (spares->room == 0)
        return false;
    spares->room--;
    struct tail_row tail;
    if (leases_are_in_the_way(viewing->sessions, viewing->session, ino) ||
        (tails_get(viewing->txn, ino, &tail) &&
         !tails_is_held_by(viewing->txn, ino, viewing->session)))
        return false;
    viewing->has_spares = true;
    if (viewing_show(viewing, ino, lease, NULL) < 0)
        return false;
    viewing->grants[viewing->grants_count - 1].spare = true;
    return true;
}

/* All its entries with their inodes, or nothing. */
static void show_whole(struct spares *spares, size_t place)
{
    struct viewing *viewing = spares->viewing;
    struct view *view = viewing->view;
    const struct attr directory = view->inodes[place].attr;
    if (!S_ISDIR(directory.mode) || directory.size == 0 || directory.size > spares->room ||
        viewing_permit(viewing, &directory, R_OK | X_OK) < 0)
        return;
    size_t before = view->inodes_count, entries_count = 0;
    struct entry entry, *entries = NULL;
    struct scan scan;
    uint64_t cookie;
    for (entries_start(&scan, viewing->txn, directory.ino, 0);
         entries_next(&scan, &entry, &cookie);) {
        if (!show_spare(spares, entry.ino, LEASE_READ | LEASE_NAME)) {
            view->inodes_count = viewing->grants_count = before;
            return;
        }
        entry.name = arena_text(viewing->arena, entry.name);
        *ARENA_PUSH(viewing->arena, entries) = entry;
    }
    view->inodes[place].entries = entries;
    view->inodes[place].entries_count = entries_count;
}

/* The inodes of the view from `first` on, and what is below them. A walk of a tree goes depth
 * first, but a path may take any turn. */
static void descend(struct spares *spares, size_t first, bool depth_first)
{
    const struct view *view = spares->viewing->view;
    while (spares->room > 0) {
        GList *before = depth_first ? spares->waiting.head : NULL;
        for (; first < view->inodes_count; first++)
            if (S_ISDIR(view->inodes[first].attr.mode))
                g_queue_insert_before(&spares->waiting, before, GSIZE_TO_POINTER(first));
        if (!spares->waiting.head)
            break;
        show_whole(spares, GPOINTER_TO_SIZE(g_queue_pop_head(&spares->waiting)));
    }
    g_queue_clear(&spares->waiting);
}

void whole_directories_after_lookup(struct viewing *viewing, const struct view_request *request)
{
    struct spares spares = begin(viewing, request);
    bool found = viewing->view->entries_count > 0;
    if (request->plus)
        show_whole(&spares, 0);
    size_t below = viewing->view->inodes_count;
    if (found)
        show_whole(&spares, 1);
    descend(&spares, below, false);
}

void whole_directories_after_page(struct viewing *viewing, const struct view_request *request)
{
    struct spares spares = begin(viewing, request);
    descend(&spares, 1, true);
    for (size_t i = 0; i < MIN(request->onward_count, ONWARD_MAX) && spares.room > 0; i++) {
        size_t place = viewing->view->inodes_count;
        viewing->entered = false; /* the mount has named it, so it may be out of reach */
        if (show_spare(&spares, request->onward[i], LEASE_READ))
            descend(&spares, place, true);
    }
}
