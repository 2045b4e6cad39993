/* Random operations through `apply` and through a plain model, with the invariants checked and the
 * log replayed into a second store. Arguments, for a longer run: the first seed, and how many. */
#include <stdlib.h>

#include "master/fsck/check.h"
#include "master/state/apply.h"
#include "master/store/inodes.h"
#include "tests/unit/master/trial.h"

enum {
    ROUNDS = 100,
    OPS_A_ROUND = 60,
    LENGTH_MAX = 16
};

struct seeds {
    uint32_t first;
    uint32_t count;
};

#define NEW_OP(field, ...)                                                                         \
    ((struct op){.field = arena_copy(&trial->arena, &(struct op_##field){__VA_ARGS__},             \
                                     sizeof(struct op_##field))})

static const char *pick_name(struct trial *trial, const char *prefix)
{
    return arena_printf(&trial->arena, "%s%c", prefix, 'a' + trial_below(trial, MODEL_NAMES));
}

static struct op random_name_op(struct trial *trial)
{
    static const uint32_t types[] = {S_IFDIR, S_IFDIR, S_IFREG, S_IFREG, S_IFIFO};
    uint64_t parent = trial_pick(trial, S_IFDIR);
    const char *name = pick_name(trial, "");
    uint32_t kind = trial_below(trial, 12);
    if (kind < 3 && model_find(&trial->model, 0))
        return NEW_OP(create, parent, name, .mode = types[trial_below(trial, G_N_ELEMENTS(types))]);
    if (kind < 4)
        return NEW_OP(link, trial_pick(trial, S_IFREG), parent, name);
    if (kind < 8)
        return NEW_OP(unlink, parent, name, kind % 2);
    uint64_t new_parent = trial_pick(trial, S_IFDIR);
    return NEW_OP(rename, parent, name, new_parent, pick_name(trial, ""), kind == 8, kind == 9);
}

static struct op random_commit(struct trial *trial, uint64_t session, uint64_t ino)
{
    const struct model_node *file = model_find(&trial->model, ino);
    bool append =
        file && file->size + 3 * (uint64_t)LENGTH_MAX <= MODEL_BYTES && trial_below(trial, 2);
    struct op op = NEW_OP(commit, ino, .append = append);
    for (uint32_t count = 1 + trial_below(trial, 3); count > 0; count--) {
        struct extent *extent = ARENA_PUSH(&trial->arena, op.commit->extents);
        extent->offset = trial_below(trial, MODEL_BYTES - LENGTH_MAX);
        extent->length = 1 + trial_below(trial, LENGTH_MAX);
        extent->chunk = trial->chunks[session];
        /* Bytes that lie in the chunk as they do in the file merge with their neighbours. */
        extent->chunk_offset = trial_below(trial, 2) ? extent->offset : trial->used[session];
        trial->used[session] += extent->length;
    }
    return op;
}

static struct op random_file_op(struct trial *trial, uint64_t session)
{
    uint64_t ino = trial_pick(trial, S_IFREG);
    uint64_t offset = trial_below(trial, MODEL_BYTES - 2 * LENGTH_MAX);
    uint64_t length = 1 + trial_below(trial, 2 * LENGTH_MAX);
    uint32_t coin = trial_below(trial, 4);
    struct file_lock lock = {.owner = (session - 1) * 2 + coin % 2,
                             .start = offset % MODEL_LOCK_BYTES};
    lock.last = MIN(lock.start + length % 6, MODEL_LOCK_BYTES - 1);
    lock.type = trial_below(trial, 3);
    uint64_t source = trial_pick(trial, S_IFREG);
    switch (trial_below(trial, 9)) {
    case 0:
        return NEW_OP(setattr, ino, SET_SIZE, .size = offset);
    case 1:
        return NEW_OP(fallocate, ino, offset, length, coin & 1, coin & 2,
                      .preallocate = length % 4 != 0);
    case 2:
        return NEW_OP(clone, source, trial_below(trial, MODEL_BYTES), ino, offset, length);
    case 3:
        return NEW_OP(setxattr, ino, pick_name(trial, "user."), .remove = coin == 0);
    case 4:
    case 5:
        return NEW_OP(lock, ino, lock);
    default:
        return random_commit(trial, session, ino);
    }
}

static void step(struct trial *trial)
{
    uint64_t session = 1 + trial_below(trial, SESSIONS);
    if (trial->chunks[session] == 0 || trial_below(trial, 100) == 0) {
        trial_run(trial, session, OP(seal, &trial->chunks[session], 1));
        trial->chunks[session] =
            trial_run(trial, session, OP(allocate, .capacity = 1 << 30)).chunk->chunk;
        trial->used[session] = 0;
    }
    uint32_t kind = trial_below(trial, 20);
    struct op op = kind < 11 ? random_name_op(trial) : random_file_op(trial, session);
    if (kind == 0) {
        op = NEW_OP(reap, NULL, 0);
        for (int i = 0; i < 6; i++)
            *ARENA_PUSH(&trial->arena, op.reap->inodes) =
                trial_pick(trial, i % 2 ? S_IFDIR : S_IFREG);
        trial_discard(trial, op.reap->inodes, op.reap->inodes_count);
    }
    int expected = model_apply(&trial->model, &op);
    struct result result = trial_run(trial, op.reap ? 0 : session, op);
    if (result.error != expected) {
        g_autoptr(GString) text = g_string_new(NULL);
        schema_to_json(op_schema(), &op, JSON_STYLE_SPARSE, text);
        fail_msg("%s gave %d, not %d", text->str, result.error, expected);
    }
    trial->successes += expected == 0;
}

static void compare_locks(struct txn *txn, const struct model_node *node)
{
    uint8_t locks[MODEL_OWNERS][MODEL_LOCK_BYTES] = {0};
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_LOCKS, KEY(node->ino), 1); scan_next(&scan);) {
        struct file_lock lock;
        scan_row(&scan, NULL, &lock);
        assert_true(lock.last < MODEL_LOCK_BYTES);
        for (uint64_t i = lock.start; i <= lock.last; i++)
            locks[lock.owner][i] = (uint8_t)lock.type;
    }
    assert_memory_equal(locks, node->locks, sizeof locks);
}

static void compare(struct trial *trial)
{
    struct txn *txn = trial->txn;
    struct metadata_report report;
    check_metadata(txn, &trial->arena, &report);
    if (report.faults > 0)
        fail_msg("%s", report.problems[0]);
    for (size_t i = 0; i < MODEL_NODES; i++) {
        const struct model_node *node = &trial->model.nodes[i];
        struct inode_row row;
        if (node->ino == 0)
            continue;
        report.inodes--;
        assert_true(inodes_peek(txn, node->ino, &trial->arena, &row));
        assert_int_equal(row.attr.mode & S_IFMT, node->type);
        assert_int_equal(row.attr.nlink, model_links(&trial->model, node));
        assert_int_equal(row.attr.version, node->version);
        assert_int_equal(row.attr.data_version, node->data_version);
        assert_true(S_ISDIR(node->type) || row.attr.size == node->size);
        const struct model_node found = trial_read_node(txn, node->ino);
        assert_memory_equal(found.entries, node->entries, sizeof found.entries);
        assert_memory_equal(found.xattrs, node->xattrs, sizeof found.xattrs);
        assert_memory_equal(found.bytes, node->bytes, sizeof found.bytes);
        assert_memory_equal(found.preallocated, node->preallocated, sizeof found.preallocated);
        compare_locks(txn, node);
    }
    assert_int_equal(report.inodes, 0);
    trial_compare_history(trial);
}

static void random_round(struct trial *trial)
{
    for (int i = 0; i < OPS_A_ROUND; i++)
        step(trial);
}

static void history_round(struct trial *trial)
{
    for (int i = 0; i < OPS_A_ROUND; i++) {
        step(trial);
        if (trial_below(trial, 4) == 0)
            trial_step_history(trial);
    }
}

/* Runs `round` in one transaction after another, and replays after each `replay_every`. */
static void run_rounds(uint32_t seed, void (*round)(struct trial *), int rounds, int replay_every)
{
    char *folders[] = {rig_make_folder(), rig_make_folder()};
    struct store *stores[2];
    for (size_t i = 0; i < 2; i++)
        assert_int_equal(store_open(folders[i], seed, &stores[i], NULL), 0);
    g_autofree struct trial *trial = g_new0(struct trial, 1);
    trial->random = g_rand_new_with_seed(seed);
    model_start(&trial->model);

    for (int number = 1; number <= rounds; number++) {
        assert_int_equal(store_begin_write(stores[0], &trial->txn, NULL), 0);
        for (uint64_t session = 1; number == 1 && session <= SESSIONS; session++)
            trial_run(trial, 0, OP(open_session, session));
        round(trial);
        if (number == rounds)
            trial_delete_everything(trial);
        assert_int_equal(store_commit(trial->txn, NULL), 0);
        assert_int_equal(store_begin_read(stores[0], &trial->txn, NULL), 0);
        compare(trial);
        if (number % replay_every == 0)
            rig_replay(trial->txn, stores[1]);
        assert_int_equal(store_end(trial->txn, NULL), 0);
        arena_free(&trial->arena);
    }
    assert_true(trial->successes > trial->seq / 8);
    assert_true(round != history_round || (trial->restores > 0 && trial->recoveries > 0));
    g_rand_free(trial->random);
    for (size_t i = 0; i < 2; i++) {
        store_close(stores[i]);
        rig_remove_folder(folders[i]);
    }
}

static void apply_agrees_with_the_model_and_with_its_replay(void **state)
{
    const struct seeds *seeds = *state;
    for (uint32_t seed = seeds->first; seed < seeds->first + seeds->count; seed++) {
        print_message("seed %u\n", seed);
        run_rounds(seed, random_round, ROUNDS, ROUNDS / 4);
        run_rounds(seed, history_round, ROUNDS, ROUNDS / 4);
    }
}

static void bulky_round(struct trial *trial)
{
    const struct bytes value = {arena_alloc(&trial->arena, XATTR_VALUE_MAX), XATTR_VALUE_MAX};
    const struct op op = OP(setxattr, ROOT_INO, "user.a", value);
    for (int i = 0; i < 64; i++, trial->successes++)
        assert_int_equal(trial_run(trial, 1, op).error, model_apply(&trial->model, &op));
    assert_in_range(store_count(trial->txn, TABLE_LOG), 64, 128);
}

static void the_log_stays_bounded_and_is_cut_alike_on_replay(void **state)
{
    (void)state;
    run_rounds(1, bulky_round, 4, 1);
}

int main(int argc, char **argv)
{
    struct seeds seeds = {1, 2};
    if (argc == 3)
        seeds = (struct seeds){(uint32_t)strtoul(argv[1], NULL, 10),
                               (uint32_t)strtoul(argv[2], NULL, 10)};
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_prestate(apply_agrees_with_the_model_and_with_its_replay, &seeds),
        cmocka_unit_test(the_log_stays_bounded_and_is_cut_alike_on_replay),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
