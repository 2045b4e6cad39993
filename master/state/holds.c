/* The operations on holds, which master/store/holds.h explains. */
#include <inttypes.h>

#include "common/env/clock.h"
#include "master/state/apply.h"

int apply_add_hold(struct apply *apply, const struct op_add_hold *op)
{
    const struct hold_row row = {
        .from = store_header(apply->txn)->position,
        .chunk_end = UINT64_MAX,
        .taken = apply->master_time,
        .until_ms = op->life_ms != 0 ? clock_to_ms(apply->cluster_time) + op->life_ms : 0,
    };
    if (!store_get(apply->txn, TABLE_HOLDS, KEY(op->id), NULL, NULL))
        store_put(apply->txn, TABLE_HOLDS, KEY(op->id), &row);
    return 0;
}

int apply_narrow_hold(struct apply *apply, const struct op_narrow_hold *op)
{
    struct hold_row row;
    if (!store_get(apply->txn, TABLE_HOLDS, KEY(op->id), NULL, &row) || op->position < row.from)
        return error_set(apply->error, -ENOENT, "position %" PRIu64 " is not held", op->position);
    row.from = row.position = op->position;
    if (op->chunk_end != 0)
        row.chunk_end = MIN(row.chunk_end, op->chunk_end);
    store_put(apply->txn, TABLE_HOLDS, KEY(op->id), &row);
    return 0;
}

int apply_end_hold(struct apply *apply, const struct op_end_hold *op)
{
    struct hold_row row;
    if (!store_get(apply->txn, TABLE_HOLDS, KEY(op->id), NULL, &row) ||
        (op->unclaimed && row.position != 0))
        return 0;
    row.cut = true;
    if (op->cut)
        store_put(apply->txn, TABLE_HOLDS, KEY(op->id), &row);
    else
        store_delete(apply->txn, TABLE_HOLDS, KEY(op->id));
    return 0;
}
