#include "master/store/holds.h"

#include <stdlib.h>

#include "common/base/order.h"

static int by_age(const void *left, const void *right)
{
    const struct hold *a = left, *b = right;
    return a->row.from != b->row.from ? ORDER(a->row.from, b->row.from) : ORDER(a->id, b->id);
}

void holds_list(struct txn *txn, struct arena *arena, struct hold_list *list)
{
    struct scan scan;
    *list = (struct hold_list){0};
    for (scan_start(&scan, txn, TABLE_HOLDS, NULL, 0); scan_next(&scan);) {
        struct hold *hold = ARENA_PUSH(arena, list->holds);
        hold->id = key_number(&scan.key, 0);
        scan_row(&scan, NULL, &hold->row);
    }
    if (list->holds_count > 1)
        qsort(list->holds, list->holds_count, sizeof *list->holds, by_age);
}

bool holds_keep(const struct hold_list *list, uint64_t chunk, uint64_t released)
{
    for (size_t i = 0; i < list->holds_count && list->holds[i].row.from < released; i++)
        if (!list->holds[i].row.cut && chunk < list->holds[i].row.chunk_end)
            return true;
    return false;
}

uint64_t holds_position(struct txn *txn)
{
    return store_follows_format1(txn) ? 0 : store_header(txn)->position + 1;
}
