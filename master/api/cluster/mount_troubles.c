#include "master/api/cluster/mount_troubles.h"

#include <inttypes.h>
#include <stdio.h>

#include "common/wire/trouble_text.h"
#include "master/leases/holdups.h"
#include "master/store/entries.h"

static void find_path(struct store *store, struct mount_trouble *trouble, struct arena *arena)
{
    struct txn *txn;
    if (trouble->ino == 0 || store_begin_read(store, &txn, NULL) < 0)
        return;
    trouble->path = entries_path(txn, trouble->ino, arena);
    store_end(txn, NULL);
}

void mount_troubles_add(const struct api *api, bool named, struct arena *arena,
                        struct cluster_status *status)
{
    holdups_list(api->sessions, arena, status);
    for (size_t i = 0; i < status->mounts_count; i++) {
        struct mount_trouble *trouble = &status->mounts[i];
        trouble->path = "";
        if (named) {
            find_path(api->store, trouble, arena);
        } else {
            trouble->host = trouble->mountpoint = "";
            trouble->ino = 0;
        }
        if (mount_trouble_is_problem(trouble))
            *ARENA_PUSH(arena, status->problems) = mount_trouble_text(trouble, arena);
    }
}

/* The session "none" keeps the series there while all is well. */
static void put_seconds(const struct cluster_status *status, size_t offset,
                        struct metrics_page *page)
{
    metrics_sample(page, LABELS("session", "none"), 0);
    for (size_t i = 0; i < status->mounts_count; i++) {
        const struct mount_trouble *trouble = &status->mounts[i];
        uint64_t ms = G_STRUCT_MEMBER(uint64_t, trouble, offset);
        char session[17];
        snprintf(session, sizeof session, "%016" PRIx64, trouble->session);
        if (ms > 0 && !trouble->ended)
            metrics_sample(page, LABELS("session", session), (ms + 999) / 1000);
    }
}

void mount_troubles_put(const struct cluster_status *status, struct metrics_page *page)
{
    metrics_family(page, "gfsfs_master_session_holdup_seconds",
                   "For how long a session has kept others waiting.");
    put_seconds(status, offsetof(struct mount_trouble, holdup_ms), page);
    metrics_family(page, "gfsfs_master_session_stalled_seconds",
                   "For how long a session has failed to store writes on the chunkservers.");
    put_seconds(status, offsetof(struct mount_trouble, stalled_ms), page);
}
