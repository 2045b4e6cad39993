#include "master/store/policy_rows.h"

#include <string.h>

#include "common/env/clock.h"

struct policy_spec policy_rows_get(struct txn *txn, uint32_t policy, struct arena *arena)
{
    struct policy_spec spec = {.bits = policy_without_row(policy)};
    if (policy_row_number(policy))
        store_get(txn, TABLE_POLICIES, KEY(policy_row_number(policy)), arena, &spec.row);
    return spec;
}

static bool is_same_text(const char *a, const char *b)
{
    return strcmp(a ? a : "", b ? b : "") == 0;
}

static bool is_same(const struct policy_row *a, const struct policy_row *b)
{
    return is_same_text(a->places, b->places) && a->lag_ms == b->lag_ms &&
           a->after_ms == b->after_ms && is_same_text(a->later, b->later) && a->cold == b->cold &&
           a->aged_ms == b->aged_ms;
}

int policy_rows_add(struct txn *txn, const struct policy_row *row, uint32_t most, uint32_t *policy,
                    struct error *error)
{
    if (is_same(row, &(struct policy_row){0}))
        return 0;
    struct scan scan;
    uint32_t number = 0;
    bool found = false;
    for (scan_start(&scan, txn, TABLE_POLICIES, NULL, 0); !found && scan_next(&scan);) {
        SCOPED_ARENA(arena);
        struct policy_row other;
        scan_row(&scan, &arena, &other);
        number = (uint32_t)key_number(&scan.key, 0);
        found = is_same(row, &other);
    }
    if (!found && number >= most)
        return error_set(error, -ENOSPC,
                         "the cluster has had %u different settings of on=, lag= and after=, and "
                         "takes no more: use one of those",
                         number);
    if (!found) {
        number++;
        store_put(txn, TABLE_POLICIES, KEY(number), row);
    }
    *policy |= number << POLICY_ROW_SHIFT;
    return 0;
}

uint32_t policy_rows_in_force(struct txn *txn, uint32_t policy, const struct chunk_row *chunk,
                              uint64_t now_ms)
{
    SCOPED_ARENA(arena);
    const struct policy_row row = policy_rows_get(txn, policy, &arena).row;
    bool cold =
        row.after_ms > 0 && chunk->sealed && now_ms >= clock_to_ms(chunk->written) + row.after_ms;
    return cold ? row.cold : policy;
}
