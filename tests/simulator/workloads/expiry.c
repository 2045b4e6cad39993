/* What is kept for a time: items of the trash, and scheduled snapshots. Whatever the wall clocks
 * say, none may go early, and none may stay for ever. */
#include <string.h>

#include "tests/simulator/checks/trouble.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/cluster/settings.h"
#include "tests/simulator/workloads/workload.h"

enum {
    ITEMS_MAX = 8,
    EVERY_S = 30,
    OTHER_EVERY_S = 200,
    KEEP = 3,
};

/* `since` is no later than when its time began. */
struct kept {
    uint64_t ino, since;
};

static uint64_t folder;
static GArray *items, *snapshots; /* of struct kept */
static uint64_t listed_at;        /* when the latest list of snapshots was asked for */

/* The other one keeps a single snapshot, and must delete none of this one's. */
#define WATCHED "watched"

static void schedule(const char *name, uint64_t every_s, uint32_t keep)
{
    SCOPED_ARENA(arena);
    const struct schedule_request request = {.ino = folder,
                                             .every_ms = every_s * 1000,
                                             .keep = keep,
                                             .name = name,
                                             .protect = every_s != 0 && dice_chance(0.5)};
    admin_require(route_snapshot_schedule(), &request, &(struct nothing){0}, &arena);
}

static void prepare(struct mount *observer)
{
    items = g_array_new(false, false, sizeof(struct kept));
    snapshots = g_array_new(false, false, sizeof(struct kept));
    MUST(fs_mkdir(observer, "expiring"));
    MUST(fs_stat(observer, "expiring", &folder, NULL));
    listed_at = now();
    schedule(WATCHED, EVERY_S, KEEP);
    schedule("", OTHER_EVERY_S, 1);
}

static bool has(const GArray *list, uint64_t ino)
{
    for (guint i = 0; i < list->len; i++)
        if (g_array_index(list, struct kept, i).ino == ino)
            return true;
    return false;
}

/* Forgets those of `known` that are not in `found`. A master's clock may run 2.4% fast. */
static void check_gone(GArray *known, const GArray *found, uint64_t life, const char *what)
{
    for (guint i = known->len; i-- > 0;) {
        const struct kept *kept = &g_array_index(known, struct kept, i);
        if (has(found, kept->ino))
            continue;
        REQUIRE(now() - kept->since >= life / 100 * 97 || trouble_since(TROUBLE_ROOM, kept->since),
                "expired-early", "%s %" PRIu64 " from %s has gone", what, kept->ino,
                time_text(kept->since).text);
        g_array_remove_index(known, i);
    }
}

static void check_trash(void)
{
    SCOPED_ARENA(arena);
    g_autoptr(GArray) found = g_array_new(false, false, sizeof(struct kept));
    struct trash_page page = {0};
    do {
        const struct path_request request = {.ino = folder, .path = "", .from = page.next};
        if (admin_call(route_trash_list(), &request, &page, &arena) != 0)
            return;
        for (size_t i = 0; i < page.items_count; i++)
            g_array_append_vals(found, &(struct kept){page.items[i].ino}, 1);
    } while (page.next != 0);
    check_gone(items, found, settings_trash_time(), "the deleted inode");
}

static void check_snapshots(void)
{
    SCOPED_ARENA(arena);
    g_autoptr(GArray) found = g_array_new(false, false, sizeof(struct kept));
    struct snapshot_list list;
    uint64_t began = now();
    if (admin_call(route_snapshot_list(), &(struct snapshot_request){.ino = folder, .name = ""},
                   &list, &arena) != 0)
        return;
    for (size_t i = 0; i < list.snapshots_count; i++) {
        if (strcmp(list.snapshots[i].schedule, WATCHED) != 0)
            continue;
        const struct kept kept = {list.snapshots[i].ino, listed_at};
        g_array_append_val(found, kept);
        if (!has(snapshots, kept.ino))
            g_array_append_val(snapshots, kept);
    }
    /* One may be taken at the very end of its interval. */
    check_gone(snapshots, found, (KEEP - 1) * (EVERY_S * SECOND), "the snapshot");
    listed_at = began;
}

static void delete_one(struct mount *observer)
{
    g_autofree char *path = g_strdup_printf("expiring/%" PRIu64, pattern_new_value());
    struct kept item = {0};
    if (fs_mkdir(observer, path) != 0 || fs_stat(observer, path, &item.ino, NULL) != 0)
        return;
    item.since = now();
    if (fs_remove(observer, path, true) == 0)
        g_array_append_val(items, item);
}

static void administer(struct mount *observer)
{
    if (items->len < ITEMS_MAX)
        delete_one(observer);
    check_trash();
    check_snapshots();
}

static void conclude(struct mount *observer)
{
    const uint64_t longest = (KEEP + 1) * (EVERY_S * SECOND), until = now() + 2 * longest;
    for (;; fiber_sleep(7 * SECOND)) {
        check_trash();
        check_snapshots();
        if (snapshots->len <= KEEP && (items->len == 0 || settings_trash_time() > longest))
            break;
        REQUIRE(now() < until, "never-expires", "%u items of the trash and %u snapshots stay",
                items->len, snapshots->len);
    }
    schedule(WATCHED, 0, 0);
    schedule("", 0, 0);
}

const struct workload workload_expiry = {prepare, .administer = administer, .conclude = conclude};
