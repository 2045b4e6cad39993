/* The store on disk, and its transactions.
 *
 * The data folder holds LMDB's data.mdb and lock.mdb, and the file `redo`. Each table of tables.def
 * is a named database, and each value is a packed row of rows.def.
 *
 * 1. TABLE_HEADER's first row has the format and the cluster's id. It is written in the same
 *    transaction that creates the tables, so a store is either empty or whole.
 * 2. Rows, the results of requests, the log and the header's position change in one transaction.
 * 3. A small transaction commits as one record of `redo`, which takes one flush of one block. Its
 *    rows then stay in memory, on top of LMDB's. Any other transaction takes all those rows into
 *    one commit of LMDB's, which voids `redo`. Readers see either only once it is durable.
 * 4. LMDB never overwrites a page that its last commit uses, flushes the new pages, and only then
 *    writes and flushes the page that points to them. So a crash leaves the one or the other.
 * 5. If the last write of a commit fails, nobody knows whether it is on disk. The process then
 *    exits without a reply, and the next start reads the answer. Other failures change nothing.
 * 6. Rows stay in memory only while the disk space for moving them into LMDB is claimed. */
#include "master/store/transaction.h"

#include <string.h>
#include <unistd.h>

#include "common/base/log.h"
#include "master/store/merged.h"

int transaction_error(struct error *error, int status, const char *doing)
{
    bool full = status == ENOSPC || status == EDQUOT || status == EFBIG || status == MDB_MAP_FULL;
    int code = full ? -ENOSPC : -EIO;
    return error_set(error, status == MDB_READERS_FULL ? -E_BUSY : code,
                     "the master cannot %s its store: %s", doing, mdb_strerror(status));
}

int transaction_read_header(struct txn *txn, struct error *error)
{
    if (store_get(txn, TABLE_HEADER, KEY(0), NULL, &txn->header))
        return 0;
    store_damaged(txn, "it has no header at key", 0);
    return store_end(txn, error);
}

/* False if a later commit of LMDB's is already published. The recent rows of this one are then
 * gone; and if LMDB has made two, it may have given the reader the wrong one's tables. */
static bool share_recent(struct store *store, uint64_t generation, struct recent_view *recent)
{
    pthread_mutex_lock(&store->publish_lock);
    bool current = generation >= store->generation;
    /* One that is yet to be published holds all the recent rows. */
    if (generation == store->generation)
        *recent = recent_share(&store->published);
    pthread_mutex_unlock(&store->publish_lock);
    return current;
}

int store_begin_read(struct store *store, struct txn **txn, struct error *error)
{
    MDB_txn *lmdb;
    struct recent_view recent = {0};
    for (;; mdb_txn_abort(lmdb)) {
        int status = mdb_txn_begin(store->env, NULL, MDB_RDONLY, &lmdb);
        if (status != 0)
            return transaction_error(error, status, "read");
        if (share_recent(store, mdb_txn_id(lmdb), &recent))
            break;
    }
    *txn = g_new(struct txn, 1);
    **txn = (struct txn){.store = store, .lmdb = lmdb, .recent = recent};
    return transaction_read_header(*txn, error);
}

int transaction_begin_writer(struct store *store, struct error *error)
{
    struct txn *txn = &store->writer;
    MDB_txn *lmdb;
    pthread_mutex_lock(&store->write_lock);
    int status = mdb_txn_begin(store->env, NULL, 0, &lmdb);
    if (status != 0) {
        pthread_mutex_unlock(&store->write_lock);
        return transaction_error(error, status, "write");
    }
    txn->lmdb = lmdb;
    txn->recent = store->published;
    recent_begin_draft(&txn->recent);
    txn->folded = txn->short_of_space = false;
    txn->failure = 0;
    txn->damage.message[0] = '\0';
    memset(txn->cursors, 0, sizeof txn->cursors);
    return 0;
}

int store_begin_write(struct store *store, struct txn **txn, struct error *error)
{
    *txn = &store->writer;
    int code = transaction_begin_writer(store, error);
    if (code == 0)
        code = transaction_read_header(*txn, error);
    if (code < 0)
        return code;
    (*txn)->stored_header = (*txn)->header;
    store_begin_operation(*txn, (struct timespec){0});
    return 0;
}

void transaction_end_writer(struct txn *txn, bool keep_draft)
{
    struct store *store = txn->store;
    recent_end_draft(&txn->recent, keep_draft);
    if (keep_draft) {
        pthread_mutex_lock(&store->publish_lock);
        store->published = txn->recent;
        pthread_mutex_unlock(&store->publish_lock);
    }
    mdb_txn_abort(txn->lmdb);
    pthread_mutex_unlock(&store->write_lock);
}

int store_end(struct txn *txn, struct error *error)
{
    int code = txn->failure != 0
                   ? transaction_error(error, txn->failure, txn->writes ? "write" : "read")
                   : store_take_damage(txn, error);
    if (txn->writes) {
        transaction_end_writer(txn, false);
        return code;
    }
    for (size_t table = 0; table < TABLE_COUNT; table++)
        if (txn->cursors[table])
            mdb_cursor_close(txn->cursors[table]);
    mdb_txn_abort(txn->lmdb);
    recent_release(&txn->recent);
    g_free(txn);
    return code;
}

/* After a commit has failed. A reader might be refused for want of a slot, and so learn nothing. */
static bool lmdb_is_in_doubt(struct store *store)
{
    MDB_txn *probe;
    int status = mdb_txn_begin(store->env, NULL, 0, &probe);
    if (status == 0)
        mdb_txn_abort(probe);
    return status != 0;
}

uint64_t transaction_generation(struct store *store)
{
    MDB_envinfo info;
    INVARIANT(mdb_env_info(store->env, &info) == 0);
    return info.me_last_txnid;
}

/* As transaction_end_writer, once LMDB has committed all the recent rows. */
static void end_folded_writer(struct store *store)
{
    pthread_mutex_lock(&store->publish_lock);
    struct recent_view folded = store->published;
    store->published = recent_new();
    store->generation = transaction_generation(store);
    pthread_mutex_unlock(&store->publish_lock);
    recent_release(&folded);
    redo_restart(store->redo, store->generation);
    pthread_mutex_unlock(&store->write_lock);
}

int transaction_commit_to_lmdb(struct txn *txn, bool in_doubt, struct error *error)
{
    struct store *store = txn->store;
    merged_fold(txn);
    int status = txn->failure != 0 ? txn->failure : mdb_txn_commit(g_steal_pointer(&txn->lmdb));
    if (status != 0 && (in_doubt || (!txn->lmdb && lmdb_is_in_doubt(store)))) {
        log_error("cannot tell whether the last commit reached the disk (%s); exiting, so that the "
                  "next start finds out",
                  mdb_strerror(status));
        _exit(1);
    }
    if (status == 0) {
        end_folded_writer(store);
        return 0;
    }
    transaction_end_writer(txn, false);
    /* LMDB reports a short write as EIO. */
    if (status == EIO && store_disk_room(store) < CLAIM_STEP)
        status = ENOSPC;
    return transaction_error(error, status, "write");
}

int store_commit(struct txn *txn, struct error *error)
{
    bool changed = txn->folded || recent_size(&txn->recent).draft_rows > 0 ||
                   txn->header.position != txn->stored_header.position;
    if (changed)
        store_put(txn, TABLE_HEADER, KEY(0), &txn->header);
    if (!changed || txn->failure != 0 || txn->damage.message[0] != '\0')
        return store_end(txn, error);
    enum redo_outcome outcome =
        txn->folded ? REDO_REFUSED : redo_append(txn->store->redo, &txn->recent);
    if (outcome != REDO_DURABLE)
        return transaction_commit_to_lmdb(txn, outcome == REDO_IN_DOUBT, error);
    transaction_end_writer(txn, true);
    return 0;
}

struct store_header *store_header(struct txn *txn)
{
    return &txn->header;
}
