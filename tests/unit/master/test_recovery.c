/* What a restore and the trash must leave alone, and what they must bring back. */
#include "tests/unit/master/rig.h"

enum {
    THREE_COPIES = 3,
    FIVE_COPIES = 5,
};

static struct result submit(struct rig *rig, struct op op)
{
    struct result result;
    committer_apply(rig->master->api.committer, &op, &rig->arena, &result, NULL);
    return result;
}

static void must(struct rig *rig, struct op op)
{
    assert_int_equal(submit(rig, op).error, 0);
}

static uint64_t find(struct rig *rig, uint64_t directory, const char *name)
{
    struct view view =
        rig_view(rig, api_lookup, (struct view_request){.ino = directory, .name = name});
    return view.entries_count > 0 ? view.entries[0].ino : 0;
}

static void restore(struct rig *rig, uint64_t directory)
{
    must(rig, OP(start_restore, directory, "s", ++rig->seq));
    must(rig, OP(continue_restore, directory, 1000));
}

static uint64_t last_item(struct rig *rig)
{
    struct txn *txn;
    assert_int_equal(store_begin_read(rig->master->api.store, &txn, NULL), 0);
    uint64_t id = store_header(txn)->last_trash;
    store_end(txn, NULL);
    return id;
}

static void a_restore_replaces_only_files_whose_bytes_or_attributes_differ(void **state)
{
    struct rig *rig = *state;
    uint64_t top = rig_create(rig, ROOT_INO, "top", S_IFDIR);
    uint64_t same = rig_create(rig, top, "same", S_IFREG);
    uint64_t tagged = rig_create(rig, top, "tagged", S_IFREG);
    uint64_t moded = rig_create(rig, top, "moded", S_IFREG);
    must(rig, OP(take_snapshot, top, "s"));
    must(rig, OP(set_policy, top, FIVE_COPIES));
    must(rig, (struct op){.sweep_policies = &(struct nothing){0}});
    must(rig, OP(link, same, ROOT_INO, "outside"));
    must(rig, OP(setxattr, tagged, "user.new"));
    must(rig, OP(setattr, moded, SET_MODE, 0600));
    restore(rig, top);
    assert_int_equal(find(rig, top, "same"), same);
    assert_int_equal(rig_attr(rig, find(rig, top, "tagged")).xattr_count, 0);
    assert_int_equal(rig_attr(rig, find(rig, top, "moded")).mode, S_IFREG);
}

static void a_restore_rolls_back_no_storage_policy(void **state)
{
    struct rig *rig = *state;
    uint64_t top = rig_create(rig, ROOT_INO, "top", S_IFDIR);
    uint64_t raised = rig_create(rig, top, "raised", S_IFREG);
    uint64_t reset = rig_create(rig, top, "reset", S_IFREG);
    must(rig, OP(set_policy, reset, 1));
    must(rig, OP(take_snapshot, top, "s"));
    must(rig, OP(set_policy, top, THREE_COPIES));
    must(rig, OP(set_policy, raised, FIVE_COPIES));
    must(rig, OP(set_policy, reset, 0));
    must(rig, OP(setattr, raised, SET_SIZE, .size = 1));
    must(rig, OP(setattr, reset, SET_SIZE, .size = 1));
    restore(rig, top);
    assert_int_equal(rig_attr(rig, top).policy, THREE_COPIES);
    assert_int_equal(rig_attr(rig, find(rig, top, "raised")).size, 0);
    assert_int_equal(rig_attr(rig, find(rig, top, "raised")).policy, FIVE_COPIES);
    assert_int_equal(rig_attr(rig, find(rig, top, "reset")).policy, THREE_COPIES);
}

static void a_restore_links_in_nothing_that_has_left_the_tree_meanwhile(void **state)
{
    struct rig *rig = *state;
    uint64_t top = rig_create(rig, ROOT_INO, "top", S_IFDIR);
    must(rig, OP(link, rig_create(rig, top, "a", S_IFREG), top, "b"));
    must(rig, OP(take_snapshot, top, "s"));
    must(rig, OP(unlink, top, "a"));
    must(rig, OP(unlink, top, "b"));
    must(rig, OP(start_restore, top, "s", 1));
    while (rig_attr(rig, top).size == 0)
        must(rig, OP(continue_restore, top, 1));
    const char *first = find(rig, top, "a") ? "a" : "b";
    must(rig, OP(rename, top, first, ROOT_INO, "out"));
    must(rig, OP(continue_restore, top, 1000));
    assert_int_equal(rig_attr(rig, top).size, 1);
    assert_int_equal(rig_attr(rig, find(rig, ROOT_INO, "out")).nlink, 1);
}

static void a_directory_comes_out_of_the_trash_with_its_rules(void **state)
{
    struct rig *rig = *state;
    must(rig, OP(set_trash_time, 1000));
    uint64_t old = rig_create(rig, ROOT_INO, "d", S_IFDIR);
    must(rig, OP(set_policy, old, FIVE_COPIES, "*.db"));
    must(rig, OP(unlink, ROOT_INO, "d", true));
    must(rig, OP(recover, last_item(rig), old, ROOT_INO, "d"));
    uint64_t file = rig_create(rig, find(rig, ROOT_INO, "d"), "x.db", S_IFREG);
    assert_int_equal(rig_attr(rig, file).policy, FIVE_COPIES);
}

static void discarding_one_name_of_a_file_spares_its_others(void **state)
{
    struct rig *rig = *state;
    must(rig, OP(set_trash_time, 1000));
    uint64_t file = rig_create(rig, ROOT_INO, "a", S_IFREG);
    must(rig, OP(link, file, ROOT_INO, "b"));
    must(rig, OP(unlink, ROOT_INO, "a"));
    uint64_t a = last_item(rig);
    must(rig, OP(unlink, ROOT_INO, "b"));
    must(rig, OP(discard, (uint64_t[]){last_item(rig)}, 1));
    must(rig, OP(reap, &file, 1));
    must(rig, OP(recover, a, file, ROOT_INO, "a"));
    assert_int_equal(find(rig, ROOT_INO, "a"), file);
}

static void a_directory_does_not_pass_for_a_file_that_has_expired(void **state)
{
    struct rig *rig = *state;
    must(rig, OP(set_trash_time, 1000));
    uint64_t file = rig_create(rig, ROOT_INO, "x", S_IFREG);
    must(rig, OP(unlink, ROOT_INO, "x"));
    uint64_t item = last_item(rig);
    rig_create(rig, ROOT_INO, "x", S_IFDIR);
    must(rig, OP(discard, &item, 1));
    assert_int_equal(submit(rig, OP(recover, item, file, ROOT_INO, "x")).error, -ENOENT);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_restore_replaces_only_files_whose_bytes_or_attributes_differ),
        RIG_TEST(a_restore_rolls_back_no_storage_policy),
        RIG_TEST(a_restore_links_in_nothing_that_has_left_the_tree_meanwhile),
        RIG_TEST(a_directory_comes_out_of_the_trash_with_its_rules),
        RIG_TEST(discarding_one_name_of_a_file_spares_its_others),
        RIG_TEST(a_directory_does_not_pass_for_a_file_that_has_expired),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
