#include "master/tasks/trash_expiry.h"

#include <inttypes.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/chunks/cluster/room.h"
#include "master/tasks/trash_queue.h"

struct trash_expiry {
    const struct task_context *context;
    struct trash_queue *queue;
    uint64_t owed; /* bytes that are yet to be discarded for room */
};

struct trash_expiry *trash_expiry_new(const struct task_context *context)
{
    struct trash_expiry *expiry = g_new0(struct trash_expiry, 1);
    expiry->context = context;
    expiry->queue = trash_queue_new();
    return expiry;
}

void trash_expiry_free(struct trash_expiry *expiry)
{
    trash_queue_free(expiry->queue);
    g_free(expiry);
}

bool trash_expiry_step(struct trash_expiry *expiry)
{
    const struct task_context *context = expiry->context;
    SCOPED_ARENA(arena);
    struct trash_pick pick = {0};
    struct txn *txn;
    if (expiry->owed == 0)
        expiry->owed = room_trash_wanted(context->cluster);
    /* The rows of orphans are about to make room in the store, so those are waited for. */
    bool store_full = journal_check_writable(context->journal, NULL) == -ENOSPC;
    if (store_begin_read(context->store, &txn, NULL) < 0)
        return false;
    bool configured = store_header(txn)->trash_ms == context->trash_time_ms;
    store_full = store_full && store_count(txn, TABLE_ORPHANS) < TRASH_ITEMS_AT_ONCE;
    if (configured)
        pick = trash_queue_pick(expiry->queue, txn, store_full ? UINT64_MAX : expiry->owed, &arena);
    bool misled = store_take_unreadable(txn, NULL) < 0;
    store_end(txn, NULL);
    /* The queue takes a row that it cannot read for one that has gone, and would discard it. */
    if (misled) {
        trash_queue_free(expiry->queue);
        expiry->queue = trash_queue_new();
        return false;
    }
    struct op_discard discard = pick.discard;

    if (!configured) {
        struct op_set_trash_time set = {context->trash_time_ms};
        return committer_apply(context->committer, &(struct op){.set_trash_time = &set}, &arena,
                               NULL, NULL) == 0;
    }
    if (discard.items_count == 0)
        expiry->owed = 0;
    if (discard.items_count == 0)
        return pick.more;
    if (committer_apply(context->committer, &(struct op){.discard = &discard}, &arena, NULL, NULL) <
        0)
        return false;
    room_note_discard(context->cluster, pick.bytes, expiry->owed > 0);
    if (expiry->owed > 0 || store_full)
        log_warning("space is short: %zu items of the trash, with %" PRIu64
                    " bytes, have gone early",
                    discard.items_count, pick.bytes);
    expiry->owed -= MIN(pick.bytes, expiry->owed);
    return pick.more;
}
