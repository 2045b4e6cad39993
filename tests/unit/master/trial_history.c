/* Snapshots, the trash and compaction in the model test. A snapshot is a copy of the whole model. A
 * restore or a recovery is checked for its outcome, which the model then takes from the store. */
#include <string.h>

#include "master/store/entries.h"
#include "master/store/extents.h"
#include "master/store/history.h"
#include "master/store/inodes.h"
#include "master/usage/usage.h"
#include "tests/unit/master/trial.h"

enum {
    SHIFT = 7 /* of bytes in their chunk, by each compaction */
};

static void must(struct trial *trial, struct op op)
{
    struct result result = trial_run(trial, 0, op);
    if (result.error != 0)
        fail_msg("%s", result.message);
}

static const char *name_of(struct trial *trial, const struct trial_snapshot *snapshot)
{
    return arena_printf(&trial->arena, "s%d", (int)(snapshot - trial->snapshots));
}

static void set_has_snapshots(struct trial *trial, uint64_t ino)
{
    struct model_node *node = model_find(&trial->model, ino);
    bool has = false;
    for (size_t i = 0; i < TRIAL_SNAPSHOTS; i++)
        has = has || ino_origin(trial->snapshots[i].top) == ino;
    node->version += has != node->has_snapshots;
    node->has_snapshots = has;
}

static void take(struct trial *trial, struct trial_snapshot *snapshot)
{
    uint64_t ino = trial_below(trial, 4) == 0 ? ROOT_INO : trial_pick(trial, S_IFDIR);
    const struct model_node *node = model_find(&trial->model, ino);
    struct result result = trial_run(trial, 0, OP(take_snapshot, ino, name_of(trial, snapshot)));
    bool possible = node && S_ISDIR(node->type) && model_links(&trial->model, node) > 0;
    assert_int_equal(result.error == 0, possible);
    if (!possible)
        return;
    snapshot->top = result.number;
    set_has_snapshots(trial, ino);
    snapshot->model = trial->model;
}

static void drop(struct trial *trial, struct trial_snapshot *snapshot)
{
    uint64_t top = snapshot->top;
    struct inode_row row;
    must(trial, OP(delete_snapshot, ino_origin(top), name_of(trial, snapshot)));
    assert_false(inodes_peek(trial->txn, top, &trial->arena, &row));
    snapshot->top = 0;
    set_has_snapshots(trial, ino_origin(top));
}

static void move_bytes(struct model *model, uint64_t from, uint64_t to)
{
    for (size_t i = 0; i < MODEL_NODES; i++)
        for (struct model_byte *at = model->nodes[i].bytes;
             at < model->nodes[i].bytes + MODEL_BYTES; at++)
            if (at->chunk == from)
                *at = (struct model_byte){to, at->offset + SHIFT};
}

/* Moves all that the index has in one sealed chunk, which must then be free to go. */
static void compact(struct trial *trial)
{
    struct scan scan;
    struct chunk_row row;
    scan_start(&scan, trial->txn, TABLE_CHUNKS, NULL, 0);
    if (!scan_next(&scan))
        return;
    scan_row(&scan, &trial->arena, &row);
    uint64_t chunk = key_number(&scan.key, 0);
    if (!row.sealed)
        return;
    assert_int_equal(trial_run(trial, 0, OP(delete_chunks, &chunk, 1)).number, row.live == 0);
    if (row.live == 0)
        return;
    struct op_move_extents move = {
        trial_run(trial, 0, OP(add_chunk, .length = row.length + SHIFT)).number};
    struct extent_walk walk;
    for (extents_of_chunk(&walk, trial->txn, chunk); extents_next(&walk);)
        *ARENA_PUSH(&trial->arena, move.moves) =
            (struct extent_move){walk.ino, walk.extent, walk.extent.chunk_offset + SHIFT};
    assert_int_equal(trial_run(trial, 0, (struct op){.move_extents = &move}).number, row.live);
    assert_int_equal(trial_run(trial, 0, OP(delete_chunks, &chunk, 1)).number, 1);
    move_bytes(&trial->model, chunk, move.chunk);
    for (size_t i = 0; i < TRIAL_SNAPSHOTS; i++)
        move_bytes(&trial->snapshots[i].model, chunk, move.chunk);
}

void trial_discard(struct trial *trial, const uint64_t *inodes, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        struct inode_row row;
        while (inodes_peek(trial->txn, inodes[i], &trial->arena, &row) && row.trash != 0)
            must(trial, OP(discard, &row.trash, 1));
    }
}

/* The live inodes in the store, with or without a name. */
static struct op_reap list_inodes(struct trial *trial)
{
    struct op_reap all = {0};
    struct scan scan;
    for (scan_start(&scan, trial->txn, TABLE_INODES, NULL, 0); scan_next(&scan);)
        if (ino_is_live(key_number(&scan.key, 0)))
            *ARENA_PUSH(&trial->arena, all.inodes) = key_number(&scan.key, 0);
    return all;
}

static void reap_all(struct trial *trial)
{
    struct op_reap all = list_inodes(trial);
    trial_discard(trial, all.inodes, all.inodes_count);
    while (all.inodes_count > 0) {
        uint64_t done = trial_run(trial, 0, (struct op){.reap = &all}).number;
        all.inodes += done;
        all.inodes_count -= done;
    }
}

static void reload(struct trial *trial)
{
    g_autofree struct model *old = g_memdup2(&trial->model, sizeof trial->model);
    struct op_reap all = list_inodes(trial);
    assert_true(all.inodes_count <= MODEL_NODES);
    trial->model = (struct model){.next_ino = store_header(trial->txn)->next_ino};
    for (size_t i = 0; i < all.inodes_count; i++) {
        const struct model_node *was = model_find(old, all.inodes[i]);
        trial->model.nodes[i] = trial_read_node(trial->txn, all.inodes[i]);
        if (was)
            memcpy(trial->model.nodes[i].locks, was->locks, sizeof was->locks);
    }
}

static void assert_same_contents(const struct model_node *found, const struct model_node *wanted)
{
    assert_int_equal(found->type, wanted->type);
    assert_true(S_ISDIR(found->type) || found->size == wanted->size);
    assert_memory_equal(found->bytes, wanted->bytes, sizeof found->bytes);
    assert_memory_equal(found->xattrs, wanted->xattrs, sizeof found->xattrs);
}

/* `stand_ins` has, for each node of the model, the one inode that was found in its place. */
static void compare_tree(struct txn *txn, uint64_t ino, struct model *model, uint64_t wanted_ino,
                         uint64_t *stand_ins)
{
    const struct model_node *wanted = model_find(model, wanted_ino);
    const struct model_node found = trial_read_node(txn, ino);
    assert_same_contents(&found, wanted);
    for (size_t i = 0; i < MODEL_NODES; i++)
        if (&model->nodes[i] == wanted ? stand_ins[i] != 0 && stand_ins[i] != ino
                                       : stand_ins[i] == ino)
            fail_msg("the hard links of inode %d are wrong", (int)wanted_ino);
    stand_ins[wanted - model->nodes] = ino;
    if (!ino_is_live(ino)) {
        assert_true(history_holds(txn, ino));
        assert_int_equal(ino_origin(ino), wanted_ino);
        assert_int_equal(found.version, wanted->version);
    }
    for (size_t name = 0; name < MODEL_NAMES; name++) {
        assert_int_equal(found.entries[name] != 0, wanted->entries[name] != 0);
        if (found.entries[name] != 0)
            compare_tree(txn, found.entries[name], model, wanted->entries[name], stand_ins);
    }
}

/* Marks the nodes at and below `ino`, and returns what is below it, by the names. */
static struct usage_row mark_tree(struct model *model, uint64_t ino, bool *marks)
{
    const struct model_node *node = model_find(model, ino);
    struct usage_row usage = {0};
    marks[node - model->nodes] = true;
    for (size_t i = 0; i < MODEL_BYTES; i++)
        usage.bytes += node->bytes[i].chunk != 0 || node->preallocated[i];
    for (size_t name = 0; name < MODEL_NAMES; name++) {
        if (node->entries[name] == 0)
            continue;
        struct usage_row part = mark_tree(model, node->entries[name], marks);
        *(S_ISDIR(model_find(model, node->entries[name])->type) ? &part.directories
                                                                : &part.files) += 1;
        usage_add(&usage, &part);
    }
    return usage;
}

static void restore(struct trial *trial, struct trial_snapshot *snapshot)
{
    uint64_t ino = ino_origin(snapshot->top);
    struct model *model = &trial->model;
    bool inside[MODEL_NODES] = {0};
    bool coming[MODEL_NODES] = {0};
    mark_tree(model, ino, inside);
    mark_tree(&snapshot->model, ino, coming);
    size_t needed = 0;
    for (size_t i = 0; i < MODEL_NODES; i++) {
        if (inside[i] && model->nodes[i].has_snapshots && model->nodes[i].ino != ino)
            return;
        needed += (size_t)coming[i] + (model->nodes[i].ino && model_links(model, &model->nodes[i]));
    }
    if (needed > MODEL_NODES)
        return;

    must(trial, OP(start_restore, ino, name_of(trial, snapshot), trial->seq));
    for (struct restore_row row = {0}; !row.progress.done;) {
        must(trial, OP(continue_restore, ino, 1 + trial_below(trial, 4)));
        store_get(trial->txn, TABLE_RESTORES, KEY(ino), &trial->arena, &row);
    }
    compare_tree(trial->txn, ino, &snapshot->model, ino, (uint64_t[MODEL_NODES]){0});
    /* No file is written to, and no directory outside is changed. */
    for (size_t i = 0; i < MODEL_NODES; i++) {
        const struct model_node *node = &model->nodes[i];
        if (node->ino == 0 || (inside[i] && S_ISDIR(node->type)))
            continue;
        const struct model_node found = trial_read_node(trial->txn, node->ino);
        assert_same_contents(&found, node);
        assert_memory_equal(found.entries, node->entries, sizeof found.entries);
    }
    reap_all(trial);
    reload(trial);
    trial->restores++;
}

static void recover(struct trial *trial)
{
    uint64_t last = store_header(trial->txn)->last_trash;
    uint64_t id = last - MIN(last, trial_below(trial, 4));
    struct trash_row item;
    if (!store_get(trial->txn, TABLE_TRASH, KEY(id), &trial->arena, &item))
        return;
    g_auto(GStrv) names = g_strsplit(item.path + 1, "/", 0);
    if (store_header(trial->txn)->inodes + g_strv_length(names) > MODEL_NODES ||
        trial_run(trial, 0, OP(recover, id, item.ino, ROOT_INO, item.path)).error != 0)
        return;
    uint64_t ino = ROOT_INO;
    for (char **name = names; *name; name++)
        ino = entries_find(trial->txn, ino, *name);
    const struct model_node found = trial_read_node(trial->txn, ino);
    if (!S_ISDIR(found.type)) {
        assert_int_equal(ino, item.ino);
        assert_same_contents(&found, model_find(&trial->model, ino));
        trial->recoveries++;
    }
    reload(trial);
}

void trial_step_history(struct trial *trial)
{
    struct trial_snapshot *snapshot = &trial->snapshots[trial_below(trial, TRIAL_SNAPSHOTS)];
    uint32_t kind = trial_below(trial, 32);
    if (kind < 4 && snapshot->top == 0)
        take(trial, snapshot);
    else if (kind < 2)
        drop(trial, snapshot);
    else if (kind < 3)
        restore(trial, snapshot);
    else if (kind < 8)
        compact(trial);
    else if (kind < 12)
        recover(trial);
    else if (kind < 13)
        must(trial, OP(set_trash_time, trial_below(trial, 4)));
    else if (kind < 14)
        trial_run(trial, 0,
                  OP(set_quota, trial_pick(trial, S_IFDIR), .files = trial_below(trial, 2) << 20));
    else
        must(trial, OP(purge_snapshots, 1 + trial_below(trial, 8)));
}

/* A live snapshot has a layer only of what is in its tree. */
static void assert_keeps_no_more(struct txn *txn, struct trial_snapshot *snapshot, uint64_t epoch)
{
    bool inside[MODEL_NODES] = {0};
    mark_tree(&snapshot->model, ino_origin(snapshot->top), inside);
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_LAYERS, KEY(epoch), 1); scan_next(&scan);) {
        const struct model_node *node = model_find(&snapshot->model, key_number(&scan.key, 1));
        assert_true(node && inside[node - snapshot->model.nodes]);
    }
}

void trial_compare_history(struct trial *trial)
{
    for (struct trial_snapshot *at = trial->snapshots; at < trial->snapshots + TRIAL_SNAPSHOTS;
         at++) {
        struct snapshot_row row;
        if (at->top == 0)
            continue;
        compare_tree(trial->txn, at->top, &at->model, ino_origin(at->top),
                     (uint64_t[MODEL_NODES]){0});
        assert_true(history_snapshot(trial->txn, at->top, &trial->arena, &row));
        assert_keeps_no_more(trial->txn, at, row.epoch);
    }
    for (size_t i = 0; i < MODEL_NODES; i++) {
        const struct model_node *node = &trial->model.nodes[i];
        if (!S_ISDIR(node->type))
            continue;
        const struct usage_row wanted = mark_tree(&trial->model, node->ino, (bool[MODEL_NODES]){0});
        const struct usage_row found = usage_total(trial->txn, node->ino);
        assert_memory_equal(&found, &wanted, sizeof found);
    }
}

static void remove_below(struct trial *trial, uint64_t directory)
{
    struct entry entry;
    while (entries_after(trial->txn, directory, "", &trial->arena, &entry)) {
        remove_below(trial, entry.ino);
        must(trial, OP(unlink, directory, entry.name, S_ISDIR(entry.type)));
    }
}

void trial_delete_everything(struct trial *trial)
{
    static const enum table emptied[] = {
        TABLE_ENTRIES,    TABLE_EXTENTS,        TABLE_CHUNK_EXTENTS, TABLE_SNAPSHOTS,
        TABLE_OLD_INODES, TABLE_LAYERS,         TABLE_OLD_ENTRIES,   TABLE_OLD_LINKS,
        TABLE_OLD_XATTRS, TABLE_RESTORED_LINKS, TABLE_TRASH,         TABLE_TRASH_LINKS};
    for (size_t i = 0; i < TRIAL_SNAPSHOTS; i++)
        if (trial->snapshots[i].top != 0)
            drop(trial, &trial->snapshots[i]);
    remove_below(trial, ROOT_INO);
    struct scan items;
    for (scan_start(&items, trial->txn, TABLE_TRASH, NULL, 0); scan_next(&items);)
        must(trial, OP(discard, (uint64_t[]){key_number(&items.key, 0)}, 1));
    reap_all(trial);
    while (store_count(trial->txn, TABLE_DEAD_SNAPSHOTS) > 0)
        must(trial, OP(purge_snapshots, 64));
    reload(trial);
    assert_int_equal(store_count(trial->txn, TABLE_INODES), 1);
    for (size_t i = 0; i < G_N_ELEMENTS(emptied); i++)
        assert_int_equal(store_count(trial->txn, emptied[i]), 0);
}
