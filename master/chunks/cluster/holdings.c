#include "master/chunks/cluster/holdings.h"

#include "common/env/clock.h"
#include "common/wire/inode_numbers.h"
#include "master/chunks/census/compressed.h"
#include "master/chunks/cluster/cluster_state.h"
#include "master/state/trash.h"
#include "master/store/chunks.h"
#include "master/store/extents.h"

enum {
    ROWS_A_STEP = 2048, /* in one transaction; a count that needs more is a large one */
    REST = 50,          /* times as long as a large count took */
    LEAST_REST_MS = 1000,
};

/* The lengths of the extents in one chunk. */
struct share {
    uint64_t chunk;
    uint64_t trash, snapshots, all;
};

struct count {
    struct txn *txn;
    size_t rows_left;
    GHashTable *shares;
    uint64_t item, offset;       /* where to go on in the trash */
    uint64_t layer, layer_start; /* and then in the snapshots */
};

static struct share *share_of(struct count *count, uint64_t chunk)
{
    struct share *share = g_hash_table_lookup(count->shares, &chunk);
    if (!share) {
        SCOPED_ARENA(arena);
        struct chunk_row row;
        chunks_get(count->txn, chunk, &arena, &row);
        share = g_new(struct share, 1);
        *share = (struct share){.chunk = chunk, .all = row.live};
        g_hash_table_add(count->shares, share);
    }
    return share;
}

static bool may_read_row(struct count *count)
{
    if (count->rows_left == 0)
        return false;
    count->rows_left--;
    return true;
}

/* These return false if they have run out of rows, and go on from there the next time. */

static bool count_file(struct count *count, uint64_t ino, uint64_t *offset, bool as_trash)
{
    struct extent_walk walk;
    for (extents_of_file(&walk, count->txn, ino, *offset); extents_next(&walk);) {
        if (!may_read_row(count))
            return false;
        struct share *share = share_of(count, walk.extent.chunk);
        *(as_trash ? &share->trash : &share->snapshots) += walk.extent.length;
        *offset = walk.extent.offset + walk.extent.length;
    }
    *offset = 0;
    return true;
}

/* A removed file that a snapshot has keeps its extents until it leaves the trash. */
static bool is_in_snapshot(struct txn *txn, uint64_t ino)
{
    struct scan scan;
    scan_start(&scan, txn, TABLE_OLD_INODES, KEY(ino), 1);
    return scan_next(&scan);
}

static bool count_trash(struct count *count)
{
    struct scan scan;
    for (scan_start(&scan, count->txn, TABLE_TRASH, KEY(count->item), 0); scan_next(&scan);) {
        SCOPED_ARENA(arena);
        struct trash_row item;
        struct inode_row inode;
        scan_row(&scan, &arena, &item);
        count->offset = key_number(&scan.key, 0) == count->item ? count->offset : 0;
        count->item = key_number(&scan.key, 0);
        if (!may_read_row(count) ||
            (trash_get_inode(count->txn, &item, &arena, &inode) && inode.trash == count->item &&
             !count_file(count, item.ino, &count->offset, !is_in_snapshot(count->txn, item.ino))))
            return false;
    }
    count->item = UINT64_MAX;
    return true;
}

static bool count_snapshots(struct count *count)
{
    for (struct scan scan;; count->layer++) {
        scan_start(&scan, count->txn, TABLE_EXTENTS, KEY(count->layer), 0);
        if (!scan_next(&scan))
            return true;
        count->layer_start = key_number(&scan.key, 0) == count->layer ? count->layer_start : 0;
        count->layer = key_number(&scan.key, 0);
        if (!may_read_row(count) || !count_file(count, count->layer, &count->layer_start, false))
            return false;
    }
}

/* With the lock. What the extents of a chunk have beyond its live bytes, they share. */
static void add_up(struct cluster *cluster, GHashTable *shares, struct holdings *sum)
{
    const struct census *census = cluster->census;
    GHashTableIter iter;
    void *key = NULL;
    g_hash_table_iter_init(&iter, shares);
    for (size_t done = 1; g_hash_table_iter_next(&iter, &key, NULL); done++) {
        const struct share *share = key;
        const struct chunk *chunk = chunk_find(census, share->chunk);
        if (!chunk)
            continue;
        uint64_t shared = share->all - MIN(chunk_plain_live(chunk), share->all);
        uint64_t trash = chunk_stored_part(chunk, share->trash - MIN(shared, share->trash));
        uint64_t both = share->trash + share->snapshots;
        sum->trash += trash;
        sum->snapshots += chunk_stored_part(chunk, both - MIN(shared, both)) - trash;
        sum->trash_room += chunk_on_all_disks(census, chunk, trash);
        if (done % ROWS_A_STEP == 0)
            cluster_yield(cluster);
    }
    sum->trash_room /= census->settings.copies;
}

static bool is_stopping(struct cluster *cluster)
{
    cluster_lock(cluster);
    bool stopping = cluster->stopping;
    cluster_unlock(cluster);
    return stopping;
}

void holdings_refresh(struct cluster *cluster, bool hurried)
{
    uint64_t began_ms = clock_ms();
    cluster_lock(cluster);
    struct holdings sum = {.changes = cluster->published + cluster->census->changes};
    const struct holdings old = cluster->holdings;
    cluster_unlock(cluster);
    if (old.changes == sum.changes || old.large == hurried || (!hurried && began_ms < old.due_ms))
        return;

    g_autoptr(GHashTable) shares =
        g_hash_table_new_full(census_hash_id, g_int64_equal, g_free, NULL);
    struct count count = {.shares = shares, .layer = INO_INTERNAL};
    bool done = false;
    do {
        count.rows_left = ROWS_A_STEP;
        if (store_begin_read(cluster->store, &count.txn, NULL) < 0)
            return;
        done = count_trash(&count) && count_snapshots(&count);
        if (store_end(count.txn, NULL) < 0)
            return;
        sum.large |= !done;
    } while (!done && !hurried && !is_stopping(cluster));

    cluster_lock(cluster);
    cluster->holdings.large = true;
    if (done) {
        add_up(cluster, shares, &sum);
        sum.due_ms = clock_ms() + MAX((clock_ms() - began_ms) * REST, LEAST_REST_MS);
        cluster->holdings = sum;
    }
    cluster_unlock(cluster);
}
