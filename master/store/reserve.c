/* The disk space that the store claims ahead. */
#include "master/store/merged.h"
#include "master/store/tree/room.h"

enum {
    FOLD_PAGES_A_ROW = 4, /* its leaf, a neighbour and their parents */
    FOLD_SLACK = 3,       /* pages split in half, and each piece of a long row repeats its key */
    ROOM_LEAST = 1 << 20,
};

/* The most that the next fold may write, if this transaction is drafted too: it copies the pages
 * around each row, but none twice. */
static uint64_t fold_bytes(const struct txn *txn)
{
    struct recent_size size = recent_size(&txn->recent);
    uint64_t rows = size.writes + DRAFT_ROWS_MAX;
    uint64_t copied = MIN(rows * FOLD_PAGES_A_ROW, txn->store->pager->map.used) + TREE_COUNT;
    return copied * PAGE_BYTES + FOLD_SLACK * (rows * CELL_OVERHEAD + size.bytes + REDO_RECORD_MAX);
}

bool store_keep_reserve(struct txn *txn, uint64_t reserve)
{
    struct pager *pager = txn->store->pager;
    /* Every commit after a fold that finds no room would fail too, so it needs room of its own. */
    uint64_t wanted = reserve + fold_bytes(txn);
    uint64_t room = room_claim(pager, wanted);
    /* Deleting frees nothing while a slow reader keeps the pages. */
    if (room < MAX(reserve / 2, ROOM_LEAST) && pager->kept > 0) {
        pager_reclaim(pager, true);
        room = room_claim(pager, wanted);
    }
    txn->short_of_space = room < wanted;
    txn->down_to_last_room = room < reserve - reserve / 4;
    return room >= reserve;
}

bool store_is_overdrawn(struct txn *txn)
{
    return txn->down_to_last_room && txn->growth > 0;
}
