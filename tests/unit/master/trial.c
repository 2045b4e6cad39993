#include "tests/unit/master/trial.h"

#include "master/state/apply.h"
#include "master/store/entries.h"
#include "master/store/extents.h"
#include "master/store/inodes.h"

uint32_t trial_below(struct trial *trial, uint32_t limit)
{
    return g_rand_int(trial->random) % limit;
}

uint64_t trial_pick(struct trial *trial, uint32_t type)
{
    for (;;) {
        const struct model_node *node = &trial->model.nodes[trial_below(trial, MODEL_NODES)];
        if (node->ino != 0 && (node->type == type || trial_below(trial, 20) == 0))
            return trial_below(trial, 50) == 0 ? trial->model.next_ino : node->ino;
    }
}

struct result trial_run(struct trial *trial, uint64_t session, struct op op)
{
    op.seq = ++trial->seq;
    const struct log_record record = {session,
                                      op.seq - op.seq % 8,
                                      {(time_t)op.seq, 0},
                                      op,
                                      .quiet = trial_below(trial, 2),
                                      .cluster_ms = op.seq * 1000};
    struct result result;
    if (trial_below(trial, 4) == 0) {
        apply_record(trial->txn, &record, &trial->arena, &result);
        store_undo(trial->txn);
    }
    apply_record(trial->txn, &record, &trial->arena, &result);
    struct result repeat;
    if (session != 0 && trial_below(trial, 4) == 0) {
        assert_false(apply_record(trial->txn, &record, &trial->arena, &repeat));
        assert_true(repeat.error == result.error && repeat.number == result.number);
    }
    return result;
}

struct model_node trial_read_node(struct txn *txn, uint64_t ino)
{
    SCOPED_ARENA(arena);
    struct inode_row row;
    assert_true(inodes_peek(txn, ino, &arena, &row));
    const struct attr *attr = &row.attr;
    struct model_node node = {ino,
                              attr->mode & S_IFMT,
                              attr->version,
                              attr->data_version,
                              S_ISDIR(attr->mode) ? 0 : attr->size,
                              attr->has_snapshots};
    for (int name = 0; name < MODEL_NAMES; name++) {
        const char *xattr = arena_printf(&arena, "user.%c", 'a' + name);
        node.entries[name] = entries_find(txn, ino, xattr + 5);
        node.xattrs[name] = store_get(txn, TABLE_XATTRS, key_add_name(KEY(ino), xattr), NULL, NULL);
    }
    struct extent_walk walk;
    for (extents_of_file(&walk, txn, ino, 0); extents_next(&walk);) {
        assert_true(walk.extent.offset + walk.extent.length <= MODEL_BYTES);
        for (uint64_t i = 0; i < walk.extent.length; i++)
            node.bytes[walk.extent.offset + i] =
                (struct model_byte){walk.extent.chunk, walk.extent.chunk_offset + i};
    }
    for (uint64_t i = 0; attr->preallocated > 0 && i < MODEL_BYTES; i++)
        node.preallocated[i] = extents_preallocated_in(txn, ino, i, i + 1) > 0;
    return node;
}
