/* What quotas count, against a walk of the tree, while recounts are under way. */
#include "master/state/quotas.h"
#include "master/store/inodes.h"
#include "master/usage/accounts.h"
#include "master/usage/realms.h"
#include "tests/unit/master/workshop.h"

enum {
    DIRECTORIES = 8,
    NAMES = 1500, /* so that one operation cannot recount a directory with a third of them */
    OWNERS = 3,
    STEPS = 1200,
    LARGE = 600,
};

struct run {
    struct workshop *shop;
    GRand *random;
    uint64_t directories[DIRECTORIES];
    size_t parent[DIRECTORIES];
    struct {
        size_t directory;
        uint64_t ino; /* 0 while the name is free */
    } names[NAMES];
};

static size_t below(struct run *run, size_t limit)
{
    return (size_t)g_rand_int_range(run->random, 0, (gint32)limit);
}

static struct attr attr_of(struct workshop *shop, uint64_t ino)
{
    struct inode_row row;
    assert_true(inodes_peek(shop->txn, ino, &shop->arena, &row));
    return row.attr;
}

static struct standing standing_of(struct workshop *shop, uint64_t directory, const char *kind,
                                   uint32_t id)
{
    uint64_t account;
    assert_int_equal(
        quotas_find_account(shop->txn, directory, &(struct quota_owner){kind, id}, &account, NULL),
        0);
    return accounts_standing(shop->txn, account);
}

static void finish_recount(struct workshop *shop)
{
    while (store_count(shop->txn, TABLE_RECOUNTS) > 0)
        workshop_do(shop, OP(recount, 1000));
}

static bool is_within(const struct run *run, size_t directory, size_t top)
{
    while (directory != top && directory != 0)
        directory = run->parent[directory];
    return directory == top;
}

static void compare(struct run *run, size_t top, const char *kind, uint32_t id)
{
    const struct standing standing = standing_of(run->shop, run->directories[top], kind, id);
    g_autoptr(GHashTable) seen = g_hash_table_new(g_int64_hash, g_int64_equal);
    uint64_t bytes = 0, files = 0;
    if (standing.limits.bytes == 0)
        return;
    for (size_t i = 0; i < NAMES + DIRECTORIES; i++) {
        uint64_t *ino = i < NAMES ? &run->names[i].ino : &run->directories[i - NAMES];
        size_t home = i < NAMES ? run->names[i].directory : run->parent[i - NAMES];
        if (*ino <= ROOT_INO || !is_within(run, home, top) || !g_hash_table_add(seen, ino))
            continue;
        const struct attr attr = attr_of(run->shop, *ino);
        bool counts = !*kind || (*kind == 'u' ? attr.uid : attr.gid) == id;
        bytes += counts ? attr.allocated + attr.preallocated : 0;
        files += counts;
    }
    assert_int_equal(standing.bytes, bytes);
    assert_int_equal(standing.files, files);
}

/* Most names go to two directories, and most links to two files. */
static void toggle_name(struct run *run, size_t name)
{
    uint64_t *ino = &run->names[name].ino;
    if (*ino != 0) {
        workshop_do(run->shop,
                    OP(unlink, run->directories[run->names[name].directory], workshop_name(name)));
        *ino = 0;
        return;
    }
    size_t directory = run->names[name].directory =
        below(run, 4) ? 3 + 3 * below(run, 2) : below(run, DIRECTORIES);
    uint64_t other = below(run, 3) ? 0 : run->names[below(run, below(run, 2) ? 2 : NAMES)].ino;
    if (other != 0)
        workshop_do(run->shop, OP(link, other, run->directories[directory], workshop_name(name)));
    *ino =
        other ? other
              : workshop_make(run->shop, run->directories[directory], workshop_name(name), S_IFREG);
}

static void move_directory(struct run *run, size_t directory, size_t to)
{
    const char *name = workshop_name(NAMES + directory);
    if (is_within(run, to, directory))
        return;
    int code = workshop_try(run->shop, OP(rename, run->directories[run->parent[directory]], name,
                                          run->directories[to], name))
                   .error;
    assert_true(code == 0 || code == -EXDEV);
    run->parent[directory] = code == 0 ? to : run->parent[directory];
}

static void step(struct run *run)
{
    static const char *const kinds[] = {"", "user", "group"};
    struct workshop *shop = run->shop;
    size_t name = below(run, below(run, 4) ? NAMES : 2), directory = below(run, DIRECTORIES);
    size_t kind = below(run, 100);
    uint64_t ino = run->names[name].ino, *home = &run->directories[run->names[name].directory];
    if (kind < 20 || ino == 0) {
        toggle_name(run, MAX(name, 2));
    } else if (kind < 25) {
        workshop_do(shop, OP(fallocate, ino, below(run, 250), 1 + below(run, 60), kind == 20,
                             kind % 2, .preallocate = true));
    } else if (kind < 40) {
        assert_int_equal(workshop_write(shop, ino, below(run, 200), 1 + below(run, 30)), 0);
    } else if (kind < 50) {
        workshop_do(shop, OP(setattr, below(run, 5) ? ino : *home, SET_UID | SET_GID,
                             .uid = 1 + below(run, OWNERS), .gid = 1 + below(run, OWNERS)));
    } else if (kind < 55) {
        workshop_do(shop, OP(setattr, ino, SET_SIZE | SET_UID, .uid = 1, .size = below(run, 99)));
    } else if (kind < 68) {
        const char *text = workshop_name(name);
        workshop_do(shop, OP(rename, *home, text, run->directories[directory], text));
        run->names[name].directory = directory;
    } else if (kind < 73) {
        move_directory(run, MAX(directory, 1), below(run, DIRECTORIES));
    } else if (kind < 78) {
        workshop_do(shop,
                    OP(set_quota, run->directories[directory], .bytes = 1 << 30,
                       .owner = {kinds[below(run, 3)], OWNER_DEFAULT}, .clear = !below(run, 3)));
    } else if (kind < 85) {
        workshop_do(shop, OP(spread_growth, 0, (uint32_t)below(run, 5)));
    } else {
        workshop_do(shop, OP(recount, (uint32_t)below(run, 200)));
    }
}

static void every_account_ends_up_as_a_walk_finds_it(void **state)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    g_autofree struct run *run = g_new0(struct run, 1);
    *run = (struct run){*state, random, .directories = {ROOT_INO}};
    for (size_t i = 1; i < DIRECTORIES; i++) {
        run->parent[i] = i / 2;
        run->directories[i] =
            workshop_make(run->shop, run->directories[i / 2], workshop_name(NAMES + i), S_IFDIR);
    }
    for (size_t i = 0; i < NAMES; i++)
        toggle_name(run, i);
    size_t checked_halfway = 0;
    for (size_t i = 1; i <= STEPS; i++) {
        step(run);
        if (i % 100 != 0)
            continue;
        checked_halfway += store_count(run->shop->txn, TABLE_RECOUNTS) > 0;
        workshop_check(run->shop);
        if (i % 300 != 0)
            continue;
        finish_recount(run->shop);
        for (size_t top = 0; top < DIRECTORIES; top++) {
            compare(run, top, "", 0);
            compare(run, top, "user", 1 + below(run, OWNERS));
            compare(run, top, "group", 1 + below(run, OWNERS));
        }
    }
    assert_true(checked_halfway > 2);
}

/* A directory with so many names of one file of 100 bytes. */
static uint64_t make_links(struct workshop *shop, uint64_t parent, const char *name, size_t count)
{
    uint64_t directory = workshop_make(shop, parent, name, S_IFDIR);
    uint64_t file = workshop_make(shop, directory, "f", S_IFREG);
    assert_int_equal(workshop_write(shop, file, 0, 100), 0);
    for (size_t i = 1; i < count; i++)
        workshop_do(shop, OP(link, file, directory, workshop_name(i)));
    return directory;
}

static void a_tree_of_links_that_moves_out_leaves_no_room_that_is_not_there(void **state)
{
    struct workshop *shop = *state;
    uint64_t top = workshop_make(shop, ROOT_INO, "top", S_IFDIR);
    workshop_do(shop, OP(set_quota, top, .bytes = 1100));
    make_links(shop, top, "links", 2 * LARGE);
    uint64_t stays = workshop_make(shop, top, "stays", S_IFREG);
    assert_int_equal(workshop_write(shop, stays, 0, 1000), 0);
    workshop_do(shop, OP(rename, top, "links", ROOT_INO, "links"));
    assert_true(store_count(shop->txn, TABLE_RECOUNTS) > 0);
    assert_int_equal(workshop_write(shop, stays, 1000, 101), -EDQUOT);
    finish_recount(shop);
    assert_int_equal(workshop_write(shop, stays, 1000, 100), 0);
}

static void a_tree_comes_under_quotas_of_users_judged_whole_or_not_at_all(void **state)
{
    struct workshop *shop = *state;
    uint64_t top = workshop_make(shop, ROOT_INO, "top", S_IFDIR);
    make_links(shop, ROOT_INO, "large", LARGE);
    make_links(shop, ROOT_INO, "one", 3);
    make_links(shop, ROOT_INO, "two", 3);
    workshop_do(shop, OP(set_quota, top, .bytes = 150, .owner = {"user", 0}));
    assert_int_equal(workshop_try(shop, OP(rename, ROOT_INO, "large", top, "large")).error, -EXDEV);
    workshop_do(shop, OP(rename, ROOT_INO, "one", top, "one"));
    assert_int_equal(workshop_try(shop, OP(rename, ROOT_INO, "two", top, "two")).error, -EDQUOT);
    assert_int_equal(standing_of(shop, top, "user", 0).bytes, 100);
}

static void the_limits_of_a_removed_directory_go_in_steps(void **state)
{
    struct workshop *shop = *state;
    uint64_t top = workshop_make(shop, ROOT_INO, "top", S_IFDIR);
    for (uint32_t uid = 0; uid < 30; uid++)
        workshop_do(shop, OP(set_quota, top, .files = 1, .owner = {"user", uid}));
    workshop_do(shop, OP(unlink, ROOT_INO, "top", true));
    assert_int_equal(accounts_next(shop->txn, 0), 0);
    workshop_do(shop, OP(recount, 20));
    assert_int_equal(store_count(shop->txn, TABLE_LIMITS), 10);
    workshop_check(shop);
    workshop_do(shop, OP(recount, 10));
    assert_int_equal(store_count(shop->txn, TABLE_LIMITS) + store_count(shop->txn, TABLE_RECOUNTS),
                     0);
}

/* A standby must refuse what its leader of release 0.1.0 has refused. */
static void a_quota_of_format_1_counts_each_name_until_it_is_taken_over(void **state)
{
    struct workshop *shop = *state;
    uint64_t cluster_ms = store_header(shop->txn)->cluster_ms;
    store_header(shop->txn)->cluster_ms = 0;
    uint64_t top = make_links(shop, ROOT_INO, "top", 3);
    uint64_t file = entries_find(shop->txn, top, "f");
    workshop_do(shop, OP(set_quota, top, .bytes = 350));
    assert_int_equal(workshop_try(shop, OP(link, file, top, "g")).error, -EDQUOT);
    assert_int_equal(store_count(shop->txn, TABLE_REALMS), 0);
    store_header(shop->txn)->cluster_ms = cluster_ms;
    workshop_check(shop);
    workshop_do(shop, OP(recount, 100, &top, 1));
    workshop_do(shop, OP(link, file, top, "g"));
    assert_int_equal(standing_of(shop, top, "", 0).bytes, 100);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WORKSHOP_TEST(every_account_ends_up_as_a_walk_finds_it),
        WORKSHOP_TEST(a_tree_of_links_that_moves_out_leaves_no_room_that_is_not_there),
        WORKSHOP_TEST(a_tree_comes_under_quotas_of_users_judged_whole_or_not_at_all),
        WORKSHOP_TEST(the_limits_of_a_removed_directory_go_in_steps),
        WORKSHOP_TEST(a_quota_of_format_1_counts_each_name_until_it_is_taken_over),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
