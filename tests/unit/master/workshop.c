#include "tests/unit/master/workshop.h"

#include "master/fsck/check.h"
#include "master/state/apply.h"

int workshop_setup(void **state)
{
    struct workshop *shop = g_new0(struct workshop, 1);
    rig_setup((void **)&shop->rig);
    shop->chunk = rig_allocate(shop->rig, 1);
    assert_int_equal(store_begin_write(shop->rig->master->api.store, &shop->txn, NULL), 0);
    *state = shop;
    return 0;
}

void workshop_check(struct workshop *shop)
{
    struct metadata_report report;
    check_metadata(shop->txn, &shop->arena, &report);
    if (report.faults > 0)
        fail_msg("%s", report.problems[0]);
}

int workshop_teardown(void **state)
{
    struct workshop *shop = *state;
    workshop_check(shop);
    assert_int_equal(store_end(shop->txn, NULL), 0);
    rig_teardown((void **)&shop->rig);
    arena_free(&shop->arena);
    g_free(shop);
    return 0;
}

struct result workshop_try(struct workshop *shop, struct op op)
{
    unsigned traits;
    apply_classify(&op, &traits);
    struct log_record record = {
        .time = {1, 0}, .op = op, .quiet = true, .warrant = (struct warrant *)shop->warrant};
    if (!(traits & OPERATION_INTERNAL)) {
        record.session = 1;
        record.floor = record.op.seq = ++shop->rig->seq;
    }
    struct result result;
    arena_free(&shop->arena);
    apply_record(shop->txn, &record, &shop->arena, &result);
    return result;
}

uint64_t workshop_do(struct workshop *shop, struct op op)
{
    const struct result result = workshop_try(shop, op);
    if (result.error != 0)
        fail_msg("%s", result.message);
    return result.number;
}

uint64_t workshop_make(struct workshop *shop, uint64_t parent, const char *name, uint32_t mode)
{
    return workshop_do(shop, OP(create, parent, name, .mode = mode));
}

uint64_t *workshop_dig(struct workshop *shop, uint64_t top, size_t depth)
{
    uint64_t *chain = g_new(uint64_t, depth + 1);
    chain[0] = top;
    for (size_t i = 0; i < depth; i++)
        chain[i + 1] = workshop_make(shop, chain[i], "d", S_IFDIR);
    return chain;
}

int workshop_write(struct workshop *shop, uint64_t file, uint64_t offset, uint64_t length)
{
    struct extent extent = {offset, length, shop->chunk, shop->used};
    shop->used += length + 1;
    return workshop_try(shop, OP(commit, file, &extent, 1)).error;
}

void workshop_purge(struct workshop *shop)
{
    while (store_count(shop->txn, TABLE_DEAD_SNAPSHOTS) > 0)
        workshop_do(shop, OP(purge_snapshots, 512));
}

void workshop_book_carries(struct workshop *shop)
{
    for (uint64_t below = 0; (below = workshop_do(shop, OP(book_carry, below))) != 0;)
        continue;
}

void workshop_clear_out(struct workshop *shop)
{
    struct scan scan;
    for (scan_start(&scan, shop->txn, TABLE_TRASH, NULL, 0); scan_next(&scan);)
        workshop_do(shop, OP(discard, (uint64_t[]){key_number(&scan.key, 0)}, 1));
    for (scan_start(&scan, shop->txn, TABLE_ORPHANS, NULL, 0); scan_next(&scan);)
        workshop_do(shop, OP(reap, (uint64_t[]){key_number(&scan.key, 0)}, 1));
}

const char *workshop_name(size_t number)
{
    static char name[24];
    g_snprintf(name, sizeof name, "n%zu", number);
    return name;
}
