#include "tests/simulator/cluster/store_ageing.h"

#include <fcntl.h>
#include <lmdb.h>
#include <stdio.h>
#include <unistd.h>

#include "master/store/conversion.h"
#include "master/store/folder.h"
#include "master/store/merged.h"
#include "master/store/tree/walk.h"
#include "master/store/unsettled.h"
#include "tests/simulator/world/dice.h"

#define DRAFT_NAME "old.mdb"

static enum ageing orders[NODES_MAX];

void store_ageing_order(const struct node *master, enum ageing ageing)
{
    orders[master->index] = ageing;
}

bool store_ageing_is_due(const struct node *master)
{
    return orders[master->index] != AGEING_NONE;
}

static bool move_all(void *context, struct link link, const struct bookmark *where)
{
    return true;
}

/* It also leaves `redo` without records that count. */
static bool rewrite(struct store *store, uint64_t gap)
{
    struct txn *txn;
    if (store_begin_write(store, &txn, NULL) < 0)
        return false;
    while (gap-- > 0)
        page_map_take(&store->pager->map);
    for (struct bookmark at = {0}; walk_step(&txn->forest, &at, move_all, NULL);)
        continue;
    merged_fold(txn);
    return store_commit(txn, NULL) == 0;
}

static bool copy_rows(struct store *store, MDB_txn *old)
{
    struct txn *txn;
    if (store_begin_read(store, &txn, NULL) < 0)
        return false;
    bool good = true;
    for (enum table table = 0; table < TABLE_COUNT && good; table++) {
        MDB_dbi handle;
        struct scan scan;
        good = mdb_dbi_open(old, store_table_name(table), MDB_CREATE, &handle) == 0;
        for (scan_start(&scan, txn, table, NULL, 0); good && scan_next(&scan);)
            good = mdb_put(old, handle, &(MDB_val){scan.key.length, scan.key.bytes},
                           &(MDB_val){scan.packed.length, (void *)scan.packed.data}, 0) == 0;
    }
    return store_end(txn, NULL) == 0 && good;
}

static bool write_format1(struct store *store, const char *path)
{
    MDB_env *env;
    MDB_txn *txn;
    INVARIANT(mdb_env_create(&env) == 0);
    mdb_env_set_maxdbs(env, TABLE_COUNT);
    mdb_env_set_mapsize(env, 256 << 20);
    bool good = (unlink(path) == 0 || errno == ENOENT) &&
                mdb_env_open(env, path, MDB_NOSUBDIR | MDB_NOLOCK | MDB_NOTLS, 0600) == 0 &&
                mdb_env_sync(env, true) == 0 && mdb_txn_begin(env, NULL, 0, &txn) == 0;
    if (good && !(good = copy_rows(store, txn)))
        mdb_txn_abort(txn);
    good = good && mdb_txn_commit(txn) == 0 && mdb_env_sync(env, true) == 0;
    mdb_env_close(env);
    return good;
}

static void go_back_to_format1(struct master_folder *folder)
{
    g_autofree char *draft = g_build_filename(folder->data.path, DRAFT_NAME, NULL);
    int at = folder->data.fd;
    if (faccessat(at, FORMAT1_FILE, F_OK, 0) == 0 || !rewrite(folder->store, 0) ||
        !write_format1(folder->store, draft))
        return;
    store_close(g_steal_pointer(&folder->store));
    int redo = openat(at, REDO_FILE, O_WRONLY | O_TRUNC);
    if (redo >= 0 && fsync(redo) == 0 && fsync(at) == 0 &&
        renameat(at, DRAFT_NAME, at, PAGER_FILE) == 0)
        fsync(at);
    if (redo >= 0)
        close(redo);
}

void store_ageing_carry_out(const char *path)
{
    enum ageing *order = &orders[node_current()->index];
    if (*order == AGEING_NONE)
        return;
    struct master_folder folder;
    if (master_folder_open(path, NULL, &folder, &(struct error){0}) == 0 && folder.store &&
        !unsettled_exists(folder.store)) {
        if (*order == AGEING_FORMAT1)
            go_back_to_format1(&folder);
        else
            rewrite(folder.store, dice_between(600, 2000));
    }
    master_folder_close(&folder);
    *order = AGEING_NONE;
}
