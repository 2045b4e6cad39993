/* The leader's background work for the trash: the oldest items go when their time is up, or when
 * the chunkservers or the master's own disk are nearly full. */
#include <inttypes.h>
#include <stdatomic.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/cluster/room.h"
#include "master/trash/trash.h"

enum {
    ITEMS_AT_ONCE = 512,
    /* Space is short below this part of the whole, or below ROOM_MAX if that is less. */
    ROOM_SHARE = 16,
    /* For discarded bytes to show as free, besides a few heartbeats. */
    SETTLE_MS = 1500,
    SETTLE_HEARTBEATS = 4,
};
#define ROOM_MAX (UINT64_C(1) << 30)

struct trash_expiry {
    struct master *master;
    uint64_t owed;       /* bytes that are yet to be discarded for room */
    uint64_t shortfalls; /* rounds in a row after which space was still short */
    bool hurried;        /* the last round discarded nothing, and only had dead chunks deleted */
    _Atomic uint64_t settled_ms; /* until then, space is on its way back */
    atomic_bool refused;         /* a writer has found no room */
};

struct trash_expiry *trash_expiry_new(struct master *master)
{
    struct trash_expiry *expiry = g_new0(struct trash_expiry, 1);
    expiry->master = master;
    return expiry;
}

void trash_expiry_free(struct trash_expiry *expiry)
{
    g_free(expiry);
}

/* Within a backup's window no chunk may go, so discarding would free nothing in time. */
static bool can_make_room(const struct trash_expiry *expiry)
{
    return expiry->master->settings.cluster.backup_window_ms == 0;
}

static void await_room(struct trash_expiry *expiry)
{
    uint64_t heartbeat_ms = expiry->master->settings.cluster.heartbeat_interval_ms;
    atomic_store(&expiry->settled_ms, clock_ms() + SETTLE_MS + SETTLE_HEARTBEATS * heartbeat_ms);
}

static void reckon_room(struct trash_expiry *expiry)
{
    enum {
        DOUBLINGS_MAX = 16
    };
    if (!can_make_room(expiry) || expiry->owed > 0 || clock_ms() < atomic_load(&expiry->settled_ms))
        return;
    bool refused = atomic_exchange(&expiry->refused, false);
    struct space space;
    bool known = room_measure(expiry->master->cluster, &space);
    uint64_t least = MIN(space.total_bytes / ROOM_SHARE, ROOM_MAX);
    /* Servers that are merely away must not cost anyone their trash. */
    if (!refused && (!known || space.free_bytes >= least)) {
        /* A writer that is still refused says so again within moments. */
        if (clock_ms() > atomic_load(&expiry->settled_ms) + SETTLE_MS) {
            expiry->shortfalls = 0;
            expiry->hurried = false;
        }
        return;
    }
    /* What is dead already goes first, and may be enough. */
    if (refused && !expiry->hurried && space.free_bytes >= least) {
        expiry->hurried = true;
        await_room(expiry);
        return;
    }
    expiry->hurried = false;
    /* What snapshots and clones share does not come back, so each round tries harder. */
    expiry->owed = (2 * least + 1 - (refused ? 0 : space.free_bytes))
                   << MIN(expiry->shortfalls, DOUBLINGS_MAX);
    expiry->shortfalls++;
}

static bool is_older(struct timespec time, struct timespec now, uint64_t ms)
{
    int64_t age_ms = (now.tv_sec - time.tv_sec) * 1000 + (now.tv_nsec - time.tv_nsec) / 1000000;
    return ms == 0 || (age_ms > 0 && (uint64_t)age_ms >= ms);
}

/* Returns the bytes that go with the items chosen. */
static uint64_t choose(struct trash_expiry *expiry, struct txn *txn, bool all, struct arena *arena,
                       struct op_discard *discard)
{
    struct timespec now = clock_wall();
    uint64_t bytes = 0;
    struct scan scan;
    scan_start(&scan, txn, TABLE_TRASH, NULL, 0);
    while (discard->items_count < ITEMS_AT_ONCE && scan_next(&scan)) {
        struct trash_row item;
        struct inode_row inode;
        scan_row(&scan, arena, &item);
        if (!all && bytes >= expiry->owed &&
            !is_older(item.deleted, now, store_header(txn)->trash_ms))
            break;
        uint64_t id = key_number(&scan.key, 0);
        *ARENA_PUSH(arena, discard->items) = id;
        if (trash_get_inode(txn, &item, arena, &inode) && inode.trash == id)
            bytes += inode.attr.allocated;
    }
    return bytes;
}

bool trash_expiry_step(struct trash_expiry *expiry)
{
    struct master *master = expiry->master;
    SCOPED_ARENA(arena);
    struct op_discard discard = {0};
    struct txn *txn;
    reckon_room(expiry);
    if (clock_ms() < atomic_load(&expiry->settled_ms))
        room_hurry(master->cluster);
    /* The rows of orphans are about to make room in the store, so those are waited for. */
    bool store_full = master_check_writable(master, NULL) == -ENOSPC;
    if (store_begin_read(master->store, &txn, NULL) < 0)
        return false;
    bool configured = store_header(txn)->trash_ms == master->settings.trash_time_ms;
    store_full = store_full && store_count(txn, TABLE_ORPHANS) < ITEMS_AT_ONCE;
    uint64_t bytes = choose(expiry, txn, store_full, &arena, &discard);
    store_end(txn, NULL);

    if (!configured) {
        struct op_set_trash_time set = {master->settings.trash_time_ms};
        return master_submit(master, &(struct op){.set_trash_time = &set}, &arena, NULL, NULL) == 0;
    }
    if (discard.items_count == 0)
        expiry->owed = 0;
    if (expiry->owed > 0)
        await_room(expiry);
    if (discard.items_count == 0 ||
        master_submit(master, &(struct op){.discard = &discard}, &arena, NULL, NULL) < 0)
        return false;
    if (expiry->owed > 0 || store_full)
        log_warning("space is short: the oldest %zu items of the trash, with %" PRIu64
                    " bytes, have gone early",
                    discard.items_count, bytes);
    expiry->owed -= MIN(bytes, expiry->owed);
    return discard.items_count == ITEMS_AT_ONCE;
}

bool trash_expiry_promises_room(struct trash_expiry *expiry)
{
    if (!can_make_room(expiry))
        return false;
    if (clock_ms() < atomic_load(&expiry->settled_ms))
        return true;
    struct txn *txn;
    if (store_begin_read(expiry->master->store, &txn, NULL) < 0)
        return false;
    bool holds = store_count(txn, TABLE_TRASH) > 0;
    store_end(txn, NULL);
    if (holds)
        atomic_store(&expiry->refused, true);
    return holds;
}
