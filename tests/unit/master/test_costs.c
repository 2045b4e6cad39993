/* What an operation costs must not grow with history, with a file's names or with depth. The cost
 * is counted in rows that are sought, read and written, through the linker's --wrap. */
#include "common/auth/warrant.h"
#include "common/wire/accounts.h"
#include "master/state/apply.h"
#include "master/store/entries.h"
#include "master/store/history_private.h"
#include "master/usage/usage.h"
#include "tests/unit/master/workshop.h"

enum {
    /* Rows take a few microseconds each, and no step may take 20 ms. */
    STEP_MAX = 8000,
    FILES = 300,
    PAGE = 10
};

/* A sanitizer changes no count, and is slow. */
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define FACTOR 1
#else
#define FACTOR 10
#endif

static struct {
    uint64_t total, worst_step;
} cost;

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
#define COUNTED(type, name, parameters, arguments)                                                 \
    type __real_##name parameters;                                                                 \
    type __wrap_##name parameters;                                                                 \
    type __wrap_##name parameters                                                                  \
    {                                                                                              \
        cost.total++;                                                                              \
        return __real_##name arguments;                                                            \
    }

COUNTED(bool, scan_next, (struct scan * scan), (scan))
COUNTED(bool, store_get,
        (struct txn * txn, enum table table, const struct key *key, struct arena *arena, void *row),
        (txn, table, key, arena, row))
COUNTED(size_t, store_put,
        (struct txn * txn, enum table table, const struct key *key, const void *row),
        (txn, table, key, row))
COUNTED(bool, rows_find,
        (struct txn * txn, enum table table, const struct key *key, struct bytes *packed),
        (txn, table, key, packed))

__typeof__(apply_record) __real_apply_record, __wrap_apply_record;
bool __wrap_apply_record(struct txn *txn, const struct log_record *record, struct arena *arena,
                         struct result *result)
{
    uint64_t before = cost.total;
    bool changed = __real_apply_record(txn, record, arena, result);
    cost.worst_step = MAX(cost.worst_step, cost.total - before);
    return changed;
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

/* The costs of the parts of a run, each for one of its units. */
struct costs {
    const char *what[12];
    double each[12];
    size_t count;
};

static void note(struct costs *costs, const char *what, size_t units)
{
    if (cost.worst_step > STEP_MAX)
        fail_msg("%s: one step took %llu rows", what, (unsigned long long)cost.worst_step);
    costs->what[costs->count] = what;
    costs->each[costs->count++] = (double)cost.total / (double)units;
    cost.total = cost.worst_step = 0;
}

typedef void scenario(struct workshop *shop, size_t size, struct costs *costs);

static void assert_flat(scenario *run, size_t size)
{
    struct costs costs[2] = {0};
    for (size_t i = 0; i < 2; i++) {
        void *shop;
        workshop_setup(&shop);
        cost.total = cost.worst_step = 0;
        run(shop, i == 0 ? size : FACTOR * size, &costs[i]);
        workshop_teardown(&shop);
    }
    for (size_t i = 0; i < costs[0].count; i++) {
        print_message("%s: %.1f rows, and %.1f at %d times the size\n", costs[0].what[i],
                      costs[0].each[i], costs[1].each[i], FACTOR);
        assert_true(costs[1].each[i] < 1.5 * costs[0].each[i]);
    }
}

static size_t count_entries(struct txn *txn, uint64_t directory)
{
    struct scan scan;
    struct entry entry;
    uint64_t cookie;
    size_t count = 0;
    for (entries_start(&scan, txn, directory, 0); entries_next(&scan, &entry, &cookie); count++)
        assert_true(history_holds(txn, entry.ino));
    return count;
}

static void snapshots(struct workshop *shop, size_t count, struct costs *costs)
{
    g_autofree uint64_t *chain = workshop_dig(shop, ROOT_INO, 4);
    uint64_t first = 0, oldest = 0;
    for (size_t i = 0; i < FILES; i++) {
        char name[16];
        g_snprintf(name, sizeof name, "f%zu", i);
        uint64_t file = workshop_make(shop, chain[4], name, S_IFREG);
        first = first ? first : file;
    }
    uint64_t image = workshop_make(shop, chain[3], "image", S_IFREG);
    assert_int_equal(workshop_write(shop, image, 0, 2 * PAGE * count), 0);
    for (size_t i = 0; i < count; i++) {
        uint64_t top = workshop_do(shop, OP(take_snapshot, chain[1], workshop_name(i)));
        oldest = oldest ? oldest : ino_slot(top);
        for (size_t level = 1; level <= 4; level++)
            workshop_make(shop, chain[level], workshop_name(i), S_IFREG);
        assert_int_equal(workshop_write(shop, image, 2 * PAGE * (i * 7 % count), PAGE), 0);
    }
    workshop_do(shop, OP(take_snapshot, ROOT_INO, "above"));
    workshop_do(shop, OP(delete_snapshot, ROOT_INO, "above"));
    note(costs, "a snapshot and five changes", count);

    assert_int_equal(count_entries(shop->txn, ino_in_snapshot(chain[4], oldest)), FILES);
    note(costs, "listing the oldest, for each name there has been", FILES + count);
    assert_int_not_equal(entries_find(shop->txn, ino_in_snapshot(chain[4], oldest), "f7"), 0);
    note(costs, "a lookup in the oldest", 1);
    struct extent_walk walk;
    uint64_t end = 0;
    for (extents_of_file(&walk, shop->txn, ino_in_snapshot(image, oldest), 0); extents_next(&walk);
         end += walk.extent.length)
        assert_int_equal(walk.extent.chunk_offset, end);
    assert_int_equal(end, 2 * PAGE * count);
    note(costs, "reading an overwritten file from the oldest, for each overwrite", count);

    for (uint64_t i = 0; i < FILES; i++)
        workshop_do(shop, OP(setattr, first + i, SET_MODE, 0600));
    note(costs, "chmod of an old file", FILES);
    workshop_do(shop, OP(delete_snapshot, chain[1], workshop_name(count - 1)));
    workshop_purge(shop);
    note(costs, "deleting the newest", 1);
    workshop_do(shop, OP(delete_snapshot, chain[1], workshop_name(0)));
    workshop_purge(shop);
    note(costs, "deleting the oldest", 1);
}

static void append(struct workshop *shop, uint64_t file, uint64_t *size, size_t times)
{
    while (times-- > 0)
        assert_int_equal(workshop_write(shop, file, (*size)++, 1), 0);
}

static void links(struct workshop *shop, size_t count, struct costs *costs)
{
    uint64_t top = workshop_make(shop, ROOT_INO, "top", S_IFDIR);
    uint64_t other = workshop_make(shop, ROOT_INO, "other", S_IFDIR);
    uint64_t file = workshop_make(shop, top, "f", S_IFREG), size = 0;
    workshop_do(shop, OP(set_quota, top, .bytes = 1 << 30));
    for (size_t i = 0; i < count; i++) {
        workshop_do(shop, OP(link, file, workshop_make(shop, top, workshop_name(i), S_IFDIR), "f"));
        append(shop, file, &size, i == 100);
    }
    note(costs, "a link", count);
    append(shop, file, &size, 20);
    note(costs, "an append", 20);
    workshop_do(shop, OP(credit, .ino = file, .need = 1));
    note(costs, "credit", 1);
    for (uint64_t ino = 0; (ino = workshop_do(shop, OP(spread_growth, ino, 256))) != 0;)
        continue;
    note(costs, "charging a name", count);
    workshop_do(shop, OP(take_snapshot, top, "s"));
    append(shop, file, &size, 1);
    note(costs, "an append after a snapshot", 1);
    workshop_do(shop, OP(take_snapshot, other, "s"));
    append(shop, file, &size, 1);
    note(costs, "an append after a snapshot elsewhere", 1);
    for (size_t i = 0; i < count; i++)
        workshop_do(shop, OP(unlink, entries_find(shop->txn, top, workshop_name(i)), "f"));
    note(costs, "an unlink", count);
    workshop_do(shop, OP(delete_snapshot, other, "s"));
    workshop_do(shop, OP(delete_snapshot, top, "s"));
    workshop_purge(shop);
    note(costs, "purging a name", count);
}

static void depth(struct workshop *shop, size_t levels, struct costs *costs)
{
    workshop_do(shop, OP(set_trash_time, 1000));
    workshop_do(shop, OP(set_quota, workshop_make(shop, ROOT_INO, "q", S_IFDIR), .bytes = 1));
    g_autofree uint64_t *chain = workshop_dig(shop, ROOT_INO, levels);
    note(costs, "mkdir", levels);
    workshop_do(shop, OP(take_snapshot, ROOT_INO, "s"));
    for (size_t i = levels; i-- > 0;)
        workshop_do(shop, OP(unlink, chain[i], "d", true));
    note(costs, "rmdir", levels);
    workshop_clear_out(shop);
    note(costs, "leaving the trash", levels);
    workshop_do(shop, OP(delete_snapshot, ROOT_INO, "s"));
    workshop_purge(shop);
    note(costs, "purging a directory", levels);
}

/* With all that makes an operation look at the directories above it. */
static void governed_depth(struct workshop *shop, size_t levels, struct costs *costs)
{
    uint64_t top = workshop_make(shop, ROOT_INO, "top", S_IFDIR);
    uint64_t aside = workshop_make(shop, top, "aside", S_IFDIR);
    g_free(workshop_dig(shop, aside, 2));
    workshop_do(shop, OP(set_quota, ROOT_INO, .bytes = 1 << 30));
    workshop_do(shop, OP(set_quota, top, .files = 1 << 30));
    workshop_do(shop, OP(set_policy, top, .trash = &(struct trash_setting){true, 1000}));
    workshop_do(shop, OP(set_policy, top, .policy = 2, .pattern = "*.log"));
    shop->warrant = &(struct warrant){.subtree = top, .mapping = MAP_ALL};
    g_autofree uint64_t *chain = workshop_dig(shop, top, levels);
    note(costs, "mkdir", levels);
    for (size_t i = 0; i < FILES; i++)
        append(shop, workshop_make(shop, chain[levels], workshop_name(i), S_IFREG), &(uint64_t){0},
               1);
    workshop_make(shop, chain[levels], "f", S_IFREG);
    workshop_do(shop, OP(unlink, chain[levels], "f"));
    note(costs, "a new file", FILES);
    workshop_do(shop, OP(rename, aside, "d", top, "moved"));
    workshop_make(shop, chain[levels], "f", S_IFREG);
    workshop_do(shop, OP(unlink, chain[levels], "f"));
    note(costs, "a change after a move elsewhere", 1);

    const struct warrant *warrant = g_steal_pointer(&shop->warrant);
    workshop_book_carries(shop);
    note(costs, "booking a level", levels);
    assert_int_equal(usage_total(shop->txn, chain[1]).directories, levels - 1);
    note(costs, "a total", 1);
    shop->warrant = warrant;
    for (size_t i = 0; i < FILES; i++)
        workshop_do(shop, OP(unlink, chain[levels], workshop_name(i)));
    note(costs, "unlink", FILES);
    for (size_t i = levels; i-- > 0;)
        workshop_do(shop, OP(unlink, chain[i], "d", true));
    note(costs, "rmdir", levels);
}

static void a_fragmented_file_under_a_snapshot_is_cut_in_short_steps(void **state)
{
    struct workshop *shop = *state;
    uint64_t file = workshop_make(shop, ROOT_INO, "f", S_IFREG);
    for (uint64_t i = 0; i < 4000; i++)
        assert_int_equal(workshop_write(shop, file, 2 * i, 1), 0);
    workshop_do(shop, OP(take_snapshot, ROOT_INO, "s"));
    cost.worst_step = 0;
    while (workshop_do(shop, OP(setattr, file, SET_SIZE, .size = 0)) > 0)
        continue;
    assert_in_range(cost.worst_step, 1, 4 * STEP_MAX); /* these rows lie together, and are quick */
}

static void costs_do_not_grow_with_snapshots(void **state)
{
    (void)state;
    assert_flat(snapshots, 40);
}

static void costs_do_not_grow_with_names(void **state)
{
    (void)state;
    assert_flat(links, 150);
}

static void recounting(struct workshop *shop, size_t count, struct costs *costs)
{
    uint64_t top = workshop_make(shop, ROOT_INO, "top", S_IFDIR);
    uint64_t tree = workshop_make(shop, top, "tree", S_IFDIR);
    for (size_t i = 0; i < count; i++)
        workshop_do(shop, OP(create, tree, workshop_name(i), .mode = i % 9 ? S_IFREG : S_IFDIR,
                             .uid = (uint32_t)i));
    note(costs, "a new name", count);
    workshop_do(shop, OP(set_quota, top, .files = 1, .owner = {"user", OWNER_DEFAULT}));
    workshop_do(shop, OP(set_quota, top, .bytes = 1));
    while (store_count(shop->txn, TABLE_RECOUNTS) > 0)
        workshop_do(shop, OP(recount, 512));
    note(costs, "counting a name", count);
    workshop_do(shop, OP(rename, top, "tree", ROOT_INO, "tree"));
    while (store_count(shop->txn, TABLE_RECOUNTS) > 0)
        workshop_do(shop, OP(recount, 512));
    note(costs, "moving a name out", count);
}

static void costs_do_not_grow_with_the_tree_that_is_counted(void **state)
{
    (void)state;
    assert_flat(recounting, 300);
}

static void costs_do_not_grow_with_depth(void **state)
{
    (void)state;
    assert_flat(depth, 250);
    assert_flat(governed_depth, 250);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(costs_do_not_grow_with_snapshots),
        cmocka_unit_test(costs_do_not_grow_with_names),
        cmocka_unit_test(costs_do_not_grow_with_depth),
        cmocka_unit_test(costs_do_not_grow_with_the_tree_that_is_counted),
        WORKSHOP_TEST(a_fragmented_file_under_a_snapshot_is_cut_in_short_steps),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
