#include "master/tasks/trash_expiry.h"

#include <inttypes.h>
#include <stdatomic.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/chunks/cluster/room.h"
#include "master/state/trash.h"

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
    const struct task_context *context;
    uint64_t owed;       /* bytes that are yet to be discarded for room */
    uint64_t shortfalls; /* rounds in a row after which space was still short */
    bool hurried;        /* the last round discarded nothing, and only had dead chunks deleted */
    struct trash_pressure *pressure;
};

struct trash_expiry *trash_expiry_new(const struct task_context *context)
{
    struct trash_expiry *expiry = g_new0(struct trash_expiry, 1);
    expiry->context = context;
    expiry->pressure = context->trash_pressure;
    return expiry;
}

void trash_expiry_free(struct trash_expiry *expiry)
{
    g_free(expiry);
}

static void await_room(struct trash_expiry *expiry)
{
    uint64_t heartbeat_ms = expiry->context->heartbeat_interval_ms;
    atomic_store(&expiry->pressure->settled_ms,
                 clock_ms() + SETTLE_MS + SETTLE_HEARTBEATS * heartbeat_ms);
}

static void reckon_room(struct trash_expiry *expiry)
{
    enum {
        DOUBLINGS_MAX = 16
    };
    if (!expiry->pressure->can_make_room || expiry->owed > 0 ||
        clock_ms() < atomic_load(&expiry->pressure->settled_ms))
        return;
    bool refused = atomic_exchange(&expiry->pressure->refused, false);
    struct space space;
    bool known = room_measure(expiry->context->cluster, &space);
    uint64_t least = MIN(space.total_bytes / ROOM_SHARE, ROOM_MAX);
    /* Servers that are merely away must not cost anyone their trash. */
    if (!refused && (!known || space.free_bytes >= least)) {
        /* A writer that is still refused says so again within moments. */
        if (clock_ms() > atomic_load(&expiry->pressure->settled_ms) + SETTLE_MS) {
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
    const struct task_context *context = expiry->context;
    SCOPED_ARENA(arena);
    struct op_discard discard = {0};
    struct txn *txn;
    reckon_room(expiry);
    if (clock_ms() < atomic_load(&expiry->pressure->settled_ms))
        room_hurry(context->cluster);
    /* The rows of orphans are about to make room in the store, so those are waited for. */
    bool store_full = journal_check_writable(context->journal, NULL) == -ENOSPC;
    if (store_begin_read(context->store, &txn, NULL) < 0)
        return false;
    bool configured = store_header(txn)->trash_ms == context->trash_time_ms;
    store_full = store_full && store_count(txn, TABLE_ORPHANS) < ITEMS_AT_ONCE;
    uint64_t bytes = choose(expiry, txn, store_full, &arena, &discard);
    store_end(txn, NULL);

    if (!configured) {
        struct op_set_trash_time set = {context->trash_time_ms};
        return committer_apply(context->committer, &(struct op){.set_trash_time = &set}, &arena,
                               NULL, NULL) == 0;
    }
    if (discard.items_count == 0)
        expiry->owed = 0;
    if (expiry->owed > 0)
        await_room(expiry);
    if (discard.items_count == 0 ||
        committer_apply(context->committer, &(struct op){.discard = &discard}, &arena, NULL, NULL) <
            0)
        return false;
    if (expiry->owed > 0 || store_full)
        log_warning("space is short: the oldest %zu items of the trash, with %" PRIu64
                    " bytes, have gone early",
                    discard.items_count, bytes);
    expiry->owed -= MIN(bytes, expiry->owed);
    return discard.items_count == ITEMS_AT_ONCE;
}
