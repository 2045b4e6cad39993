/* Random changes to a very deep tree whose files have very many names, against a plain model. */
#include <string.h>

#include "common/auth/warrant.h"
#include "master/state/reach.h"
#include "master/store/anchors.h"
#include "master/store/entries.h"
#include "master/store/history.h"
#include "master/store/inodes.h"
#include "master/usage/usage.h"
#include "tests/unit/master/workshop.h"

enum {
    DIRECTORIES = 200,
    FILES = 3,
    SNAPSHOTS = 5,
    STEPS = 1500
};

/* Directory 0 is the root, and holds a name of each file for good. */
struct tree {
    size_t parent[DIRECTORIES];
    bool has[DIRECTORIES][FILES];
    uint64_t size[FILES];
};

struct run {
    struct workshop *shop;
    GRand *random;
    struct tree tree;
    uint64_t directories[DIRECTORIES], files[FILES], quotas[DIRECTORIES];
    struct {
        uint64_t top; /* 0 for none */
        size_t directory;
        struct tree tree;
    } snapshots[SNAPSHOTS];
    size_t shut; /* the one directory that only its owner may enter; or 0 */
    unsigned refusals, deferrals;
};

static const char *const file_names[FILES] = {"a", "b", "c"};

static size_t below(struct run *run, size_t limit)
{
    return (size_t)g_rand_int_range(run->random, 0, (gint32)limit);
}

static bool is_within(const struct tree *tree, size_t directory, size_t top)
{
    while (directory != top && directory != 0)
        directory = tree->parent[directory];
    return directory == top;
}

static uint64_t names_within(const struct tree *tree, size_t file, size_t top)
{
    uint64_t names = 0;
    for (size_t i = 0; i < DIRECTORIES; i++)
        names += tree->has[i][file] && is_within(tree, i, top);
    return names;
}

static uint64_t bytes_within(const struct tree *tree, size_t top)
{
    uint64_t bytes = 0;
    for (size_t file = 0; file < FILES; file++)
        bytes += tree->size[file] * names_within(tree, file, top);
    return bytes;
}

static uint64_t counted_within(const struct tree *tree, size_t top)
{
    uint64_t bytes = 0;
    for (size_t file = 0; file < FILES; file++)
        bytes += names_within(tree, file, top) > 0 ? tree->size[file] : 0;
    return bytes;
}

static void finish_spreading(struct run *run)
{
    while (store_count(run->shop->txn, TABLE_SPREADS) > 0)
        workshop_do(run->shop, OP(spread_growth, 0, 1000));
}

static void grow(struct run *run, size_t file)
{
    struct tree *tree = &run->tree;
    uint64_t length = 1 + below(run, 20);
    bool fits = true;
    while (store_count(run->shop->txn, TABLE_RECOUNTS) > 0)
        workshop_do(run->shop, OP(recount, 1000));
    for (size_t i = 0; i < DIRECTORIES; i++) {
        bool under = run->quotas[i] && names_within(tree, file, i) > 0;
        fits &= !under || counted_within(tree, i) + length <= run->quotas[i];
    }
    assert_int_equal(workshop_write(run->shop, run->files[file], tree->size[file], length),
                     fits ? 0 : -EDQUOT);
    tree->size[file] += fits ? length : 0;
    run->refusals += !fits;
    run->deferrals += store_count(run->shop->txn, TABLE_SPREADS) > 0;
}

static void toggle_name(struct run *run, size_t directory, size_t file)
{
    bool *has = &run->tree.has[directory][file];
    const struct op op =
        *has ? OP(unlink, run->directories[directory], file_names[file])
             : OP(link, run->files[file], run->directories[directory], file_names[file]);
    int code = workshop_try(run->shop, op).error;
    assert_true(code == 0 || (code == -EDQUOT && !*has));
    *has ^= code == 0;
}

static void move(struct run *run, size_t directory, size_t to)
{
    const char *name = workshop_name(directory);
    if (is_within(&run->tree, to, directory))
        return;
    int code = workshop_try(run->shop, OP(rename, run->directories[run->tree.parent[directory]],
                                          name, run->directories[to], name))
                   .error;
    assert_true(code == 0 || code == -EDQUOT);
    if (code == 0)
        run->tree.parent[directory] = to;
}

static void set_quota(struct run *run, size_t directory)
{
    uint64_t bytes =
        run->quotas[directory] ? 0 : counted_within(&run->tree, directory) + 1 + below(run, 400);
    workshop_do(run->shop, OP(set_quota, run->directories[directory], .bytes = bytes));
    run->quotas[directory] = bytes;
}

static void toggle_snapshot(struct run *run, size_t slot, size_t directory)
{
    if (run->snapshots[slot].top != 0) {
        workshop_do(run->shop,
                    OP(delete_snapshot, ino_origin(run->snapshots[slot].top), workshop_name(slot)));
        run->snapshots[slot].top = 0;
        return;
    }
    run->snapshots[slot].top =
        workshop_do(run->shop, OP(take_snapshot, run->directories[directory], workshop_name(slot)));
    run->snapshots[slot].directory = directory;
    run->snapshots[slot].tree = run->tree;
}

static void compare_snapshot(struct run *run, size_t slot, size_t directory, size_t file)
{
    SCOPED_ARENA(arena);
    struct txn *txn = run->shop->txn;
    const struct tree *then = &run->snapshots[slot].tree;
    uint64_t epoch = ino_slot(run->snapshots[slot].top);
    size_t top = run->snapshots[slot].directory;
    struct inode_row row;
    if (epoch == 0)
        return;
    bool held = inodes_find(txn, ino_in_snapshot(run->files[file], epoch), &arena, &row);
    assert_int_equal(held, names_within(then, file, top) > 0);
    assert_true(!held || row.attr.size == then->size[file]);
    uint64_t old = ino_in_snapshot(run->directories[directory], epoch);
    assert_int_equal(history_holds(txn, old), is_within(then, directory, top));
    if (is_within(then, directory, top))
        assert_int_equal(entries_find(txn, old, file_names[file]) != 0, then->has[directory][file]);
}

static void toggle_entry(struct run *run, size_t directory)
{
    directory = run->shut != 0 ? run->shut : directory;
    run->shut = run->shut != 0 ? 0 : directory;
    workshop_do(run->shop,
                OP(setattr, run->directories[directory], SET_MODE, run->shut ? 0700 : 0755));
}

static void compare_reach(struct run *run, size_t directory, size_t top)
{
    const struct tree *tree = &run->tree;
    const struct warrant stranger = {
        .subtree = run->directories[top], .mapping = MAP_ALL, .uid = 7, .gid = 7};
    bool barred =
        run->shut != 0 && is_within(tree, directory, run->shut) && is_within(tree, run->shut, top);
    bool inside = is_within(tree, directory, top) && !barred;
    run->shop->warrant = &stranger; /* what an operation finds is kept, unless it fails */
    const struct op op = OP(lock, run->directories[directory], .lock.type = LOCK_TYPE_NONE);
    assert_true((workshop_try(run->shop, op).error == 0) == inside || directory == run->shut);
    run->shop->warrant = NULL;
    assert_int_equal(reach_below(run->shop->txn, &stranger, run->directories[directory]), inside);
}

static void step(struct run *run)
{
    size_t directory = 1 + below(run, DIRECTORIES - 1), file = below(run, FILES);
    size_t kind = below(run, 100), slot = below(run, SNAPSHOTS);
    if (kind < 35)
        toggle_name(run, directory, file);
    else if (kind < 60)
        grow(run, file);
    else if (kind < 78)
        workshop_do(run->shop,
                    OP(spread_growth, below(run, 2) * run->files[file], (uint32_t)below(run, 60)));
    else if (kind < 88)
        workshop_do(run->shop, OP(purge_snapshots, 1 + (uint32_t)below(run, 300)));
    else if (kind < 92)
        toggle_snapshot(run, slot, below(run, 3) ? directory : 0);
    else if (kind < 95)
        move(run, directory,
             below(run, 4) ? (directory + DIRECTORIES - 1 - below(run, 5)) % DIRECTORIES
                           : below(run, DIRECTORIES));
    else if (kind < 97)
        set_quota(run, DIRECTORIES - 1 - 49 * below(run, 5));
    else if (kind < 98)
        workshop_do(run->shop, OP(book_carry, below(run, 2) * run->directories[directory]));
    else
        toggle_entry(run, directory);
    compare_reach(run, directory, below(run, 3) * 20);
    compare_snapshot(run, slot, directory, file);
}

static void totals_quotas_and_snapshots_agree_with_a_model(void **state)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    g_autofree struct run *run = g_new0(struct run, 1);
    run->shop = *state;
    run->random = random;
    run->directories[0] = ROOT_INO;
    for (size_t i = 1; i < DIRECTORIES; i++) {
        run->tree.parent[i] = i - 1;
        run->directories[i] =
            workshop_make(run->shop, run->directories[i - 1], workshop_name(i), S_IFDIR | 0755);
    }
    assert_true(store_count(run->shop->txn, TABLE_CARRIES) > 0);
    for (size_t file = 0; file < FILES; file++) {
        run->files[file] = workshop_make(run->shop, ROOT_INO, file_names[file], S_IFREG);
        run->tree.has[0][file] = true;
    }
    for (size_t i = 1; i <= STEPS; i++) {
        step(run);
        if (i % 100 != 0)
            continue;
        workshop_check(run->shop);
        finish_spreading(run);
        for (size_t top = 0; top < DIRECTORIES; top += 29)
            assert_int_equal(usage_total(run->shop->txn, run->directories[top]).bytes,
                             bytes_within(&run->tree, top));
    }
    assert_true(run->refusals > 0 && run->deferrals > 0);
}

static void assert_item(struct workshop *shop, uint64_t id, const uint64_t *chain, size_t depth,
                        const char *top)
{
    SCOPED_ARENA(arena);
    struct trash_row item;
    g_autoptr(GString) path = g_string_new(top);
    for (size_t i = 0; i < depth; i++)
        g_string_append(path, "/d");
    assert_true(store_get(shop->txn, TABLE_TRASH, KEY(id), &arena, &item));
    anchors_complete_item(shop->txn, &item, &arena);
    assert_string_equal(item.path, path->str);
    assert_int_equal(item.lineage_count, depth + 1);
    assert_memory_equal(item.lineage + 1, chain, depth * sizeof *chain);
}

static void deep_items_keep_their_paths_whatever_leaves_the_trash_first(void **state)
{
    enum {
        DEPTH = 150
    };
    struct workshop *shop = *state;
    workshop_do(shop, OP(set_trash_time, 1000));
    uint64_t top = workshop_make(shop, ROOT_INO, "top", S_IFDIR);
    uint64_t other = workshop_make(shop, ROOT_INO, "other", S_IFDIR);
    g_autofree uint64_t *chain = workshop_dig(shop, top, DEPTH);
    for (size_t i = DEPTH; i-- > 0;) {
        workshop_do(shop, OP(unlink, chain[i], "d", true));
        assert_item(shop, 1, chain, DEPTH, "/top");
    }
    for (uint64_t id = DEPTH; id > 1; id--) {
        assert_item(shop, id, chain, DEPTH + 1 - id, "/top");
        workshop_do(shop, OP(discard, &id, 1));
        workshop_do(shop, OP(reap, &chain[DEPTH + 1 - id], 1));
    }
    assert_item(shop, 1, chain, DEPTH, "/top");
    workshop_check(shop);
    workshop_do(shop, OP(discard, (uint64_t[]){1}, 1));
    assert_true(reach_inode(shop->txn, &(struct warrant){.subtree = top}, chain[DEPTH]));
    assert_false(reach_inode(shop->txn, &(struct warrant){.subtree = other}, chain[DEPTH]));
    workshop_clear_out(shop);
    assert_int_equal(store_count(shop->txn, TABLE_ANCHORS), 0);
}

/* Its later operations name the layers, and go by what is left to purge. */
static void records_of_format_1_keep_only_what_their_leader_kept(void **state)
{
    struct workshop *shop = *state;
    struct txn *txn = shop->txn;
    store_header(txn)->cluster_ms = 0;
    uint64_t other = workshop_make(shop, ROOT_INO, "other", S_IFDIR);
    g_autofree uint64_t *chain = workshop_dig(shop, ROOT_INO, DIRECTORIES);
    uint64_t file = workshop_make(shop, chain[DIRECTORIES], "f", S_IFREG);
    for (size_t i = 1; i < DIRECTORIES; i++)
        workshop_do(shop, OP(link, file, chain[i], "f"));
    uint64_t epoch = ino_slot(workshop_do(shop, OP(take_snapshot, chain[DIRECTORIES], "s")));
    workshop_do(shop, OP(take_snapshot, other, "s"));
    assert_int_equal(workshop_write(shop, file, 0, 1), 0);
    workshop_do(shop, OP(setattr, chain[DIRECTORIES - 1], SET_MODE, 0700));
    assert_int_equal(store_count(txn, TABLE_LAYERS), 1);
    assert_true(store_get(txn, TABLE_LAYERS, KEY(epoch, file), NULL, NULL));
    assert_int_equal(store_count(txn, TABLE_SPREADS) + store_count(txn, TABLE_CARRIES), 0);
    workshop_do(shop, OP(delete_snapshot, chain[DIRECTORIES], "s"));
    workshop_do(shop, OP(purge_snapshots, 3));
    assert_int_equal(store_count(txn, TABLE_DEAD_SNAPSHOTS), 0);
}

static void a_deep_tree_that_is_over_its_quota_can_be_removed(void **state)
{
    struct workshop *shop = *state;
    uint64_t top = workshop_make(shop, ROOT_INO, "top", S_IFDIR);
    workshop_do(shop, OP(set_quota, top, .files = DIRECTORIES));
    g_autofree uint64_t *chain = workshop_dig(shop, top, DIRECTORIES);
    assert_true(store_count(shop->txn, TABLE_CARRIES) > 0);
    assert_int_equal(workshop_try(shop, OP(create, chain[150], "f", .mode = S_IFREG)).error,
                     -EDQUOT);
    workshop_do(shop, OP(set_quota, top, .files = 1));
    for (size_t i = DIRECTORIES; i-- > 0;) {
        if (i % 50 == 0)
            workshop_book_carries(shop);
        workshop_do(shop, OP(rename, chain[i], "d", chain[i], "e"));
        workshop_do(shop, OP(unlink, chain[i], "e", true));
        assert_int_equal(usage_total(shop->txn, top).directories, i);
        workshop_check(shop);
    }
}

static bool is_below(struct txn *txn, uint64_t top, uint64_t directory)
{
    return reach_below(txn, &(struct warrant){.subtree = top}, directory);
}

static void nothing_is_remembered_of_a_move_that_came_to_nothing_or_comes_later(void **state)
{
    struct workshop *shop = *state;
    struct store *store = shop->rig->master->api.store;
    uint64_t top = workshop_make(shop, ROOT_INO, "top", S_IFDIR);
    g_autofree uint64_t *chain = workshop_dig(shop, ROOT_INO, DIRECTORIES);
    uint64_t bottom = chain[DIRECTORIES];
    struct txn *earlier;
    assert_int_equal(store_commit(shop->txn, NULL), 0);
    assert_int_equal(store_begin_read(store, &earlier, NULL), 0);
    assert_int_equal(store_begin_write(store, &shop->txn, NULL), 0);

    workshop_do(shop, OP(rename, ROOT_INO, "d", top, "d"));
    assert_true(is_below(shop->txn, top, bottom));
    store_undo(shop->txn);
    assert_false(is_below(shop->txn, top, bottom));

    workshop_do(shop, OP(rename, ROOT_INO, "d", top, "d"));
    shop->warrant = &(struct warrant){.subtree = top};
    workshop_make(shop, bottom, "f", S_IFREG);
    assert_false(is_below(earlier, top, bottom));
    assert_int_equal(store_end(earlier, NULL), 0);
    assert_int_equal(store_end(shop->txn, NULL), 0);
    assert_int_equal(store_begin_write(store, &shop->txn, NULL), 0);
    assert_false(is_below(shop->txn, top, bottom));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WORKSHOP_TEST(totals_quotas_and_snapshots_agree_with_a_model),
        WORKSHOP_TEST(deep_items_keep_their_paths_whatever_leaves_the_trash_first),
        WORKSHOP_TEST(a_deep_tree_that_is_over_its_quota_can_be_removed),
        WORKSHOP_TEST(nothing_is_remembered_of_a_move_that_came_to_nothing_or_comes_later),
        WORKSHOP_TEST(records_of_format_1_keep_only_what_their_leader_kept),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
