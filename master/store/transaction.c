/* The store on disk, and its transactions.
 *
 * The data folder holds data.mdb (tree/pager.c) and `redo`. Each table of tables.def is a tree, and
 * each value is a packed row of rows.def.
 *
 * 1. TABLE_HEADER's first row is written by the first commit, so a store is either empty or whole.
 * 2. Rows, the results of requests, the log and the header's position change in one transaction.
 * 3. A small transaction commits as one record of `redo`, which takes one flush. Its rows then stay
 *    in memory, on top of the trees. Any other transaction takes all those rows into one commit of
 *    the trees, which voids `redo`. Readers see either only once it is durable.
 * 4. If the last write of a commit fails, nobody knows whether it is on disk. The process then
 *    exits without a reply, and the next start reads the answer. Other failures change nothing.
 * 5. Rows stay in memory only while the disk space for moving them into the trees is claimed.
 * 6. Nothing is committed to files that have lost their names. */
#include "master/store/transaction.h"

#include <unistd.h>

#include "common/base/log.h"
#include "master/store/conversion.h"
#include "master/store/merged.h"
#include "master/store/tree/edit.h"

static int describe_failure(const struct txn *txn, int failure, struct error *error)
{
    if (failure == -E_BUSY)
        return error_set(error, failure,
                         "the master's disk is too full to keep the store as it was for a reader");
    if (txn->unreadable > 0 && txn->damage.message[0] != '\0')
        return error_set(error, -EIO, "%s", txn->damage.message);
    bool full = failure == -ENOSPC || failure == -EDQUOT || failure == -EFBIG;
    return error_set(error, full ? -ENOSPC : -EIO, "the master cannot write its store: %s",
                     g_strerror(failure == -E_DAMAGED ? EIO : -failure));
}

int transaction_read_header(struct txn *txn, struct error *error)
{
    if (store_get(txn, TABLE_HEADER, KEY(0), NULL, &txn->header))
        return 0;
    store_damaged(txn, "it has no header at key", 0);
    return store_end(txn, error);
}

struct txn *transaction_begin_reader(struct store *store)
{
    struct txn *txn = g_new0(struct txn, 1);
    txn->store = store;
    pthread_mutex_lock(&store->publish_lock);
    struct version *version = store->version;
    version->readers++;
    txn->recent = recent_share(&store->published);
    txn->format1 = store->format1 ? format1_reader_new(store->format1) : NULL;
    pthread_mutex_unlock(&store->publish_lock);
    forest_open(&txn->forest, store->pager, version);
    return txn;
}

int store_begin_read(struct store *store, struct txn **txn, struct error *error)
{
    *txn = transaction_begin_reader(store);
    return transaction_read_header(*txn, error);
}

struct txn *transaction_begin_writer(struct store *store)
{
    struct txn *txn = &store->writer;
    pthread_mutex_lock(&store->write_lock);
    edit_begin(&txn->forest, store->pager);
    txn->format1 = store->format1 ? format1_reader_new(store->format1) : NULL;
    txn->recent = store->published;
    recent_begin_draft(&txn->recent);
    txn->folded = txn->prepared = txn->short_of_space = txn->down_to_last_room = false;
    txn->failure = 0;
    txn->damage.message[0] = '\0';
    txn->unreadable = 0;
    return txn;
}

int store_begin_write(struct store *store, struct txn **txn, struct error *error)
{
    *txn = transaction_begin_writer(store);
    int code = transaction_read_header(*txn, error);
    if (code < 0)
        return code;
    (*txn)->stored_header = (*txn)->header;
    store_begin_operation(*txn, (struct timespec){0});
    return 0;
}

/* A row may lie on a damaged page, which is no reason to refuse all the others. It then counts as
 * new, so the table's count may be too high until the next fold, but never too low. */
void transaction_take_record(void *context, const struct recent_row *rows, size_t count)
{
    struct txn *txn = context;
    struct bytes old;
    for (size_t i = 0; i < count; i++)
        recent_write(&txn->recent, &rows[i], merged_find(txn, rows[i].table, rows[i].key, &old));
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
    if (txn->prepared && !keep_draft)
        redo_abandon(store->redo);
    if (txn->forest.edits)
        edit_abandon(&txn->forest);
    format1_reader_free(txn->format1);
    pthread_mutex_unlock(&store->write_lock);
}

int store_end(struct txn *txn, struct error *error)
{
    int code = txn->failure != 0 ? describe_failure(txn, txn->failure, error)
                                 : store_take_damage(txn, error);
    history_memos_clear(txn);
    if (txn->writes) {
        code = code < 0 ? code : store_take_unreadable(txn, error);
        transaction_end_writer(txn, false);
        return code;
    }
    forest_close(&txn->forest);
    format1_reader_free(txn->format1);
    recent_release(&txn->recent);
    g_free(txn);
    return code;
}

/* As transaction_end_writer, once the trees have committed all the recent rows. */
static void end_folded_writer(struct txn *txn)
{
    struct store *store = txn->store;
    struct version *latest = store->pager->latest;
    latest->readers++;
    pthread_mutex_lock(&store->publish_lock);
    struct recent_view folded = store->published;
    struct format1 *converted =
        latest->roots[TREE_UNCONVERTED].rows == 0 ? g_steal_pointer(&store->format1) : NULL;
    store->published = recent_new();
    store->version->readers--;
    store->version = latest;
    pthread_mutex_unlock(&store->publish_lock);
    recent_release(&folded);
    redo_restart(store->redo, latest->generation);
    format1_reader_free(txn->format1);
    if (converted)
        conversion_clean_up(store->folder);
    pthread_mutex_unlock(&store->write_lock);
    format1_release(converted);
}

/* `in_doubt`: `redo` may hold the transaction, so it cannot be refused. */
static int commit_to_trees(struct txn *txn, bool in_doubt, struct error *error)
{
    merged_fold(txn);
    bool unflushed = false;
    int failure = txn->failure != 0 ? txn->failure : edit_commit(&txn->forest, &unflushed);
    if (failure == 0) {
        end_folded_writer(txn);
        return 0;
    }
    struct error cause;
    int code = describe_failure(txn, failure, &cause);
    if (in_doubt || unflushed) {
        log_error("cannot tell whether the last commit reached the disk (%s); exiting, so that the "
                  "next start finds out",
                  cause.message);
        _exit(1);
    }
    transaction_end_writer(txn, false);
    return error_set(error, code, "%s", cause.message);
}

int transaction_check_whereabouts(struct store *store, struct error *error)
{
    if (store->overwritten)
        return whereabouts_refuse(&store->whereabouts, "has been overwritten", error);
    int code = whereabouts_check(&store->whereabouts, error);
    return code < 0 ? code : redo_check_whereabouts(store->redo, error);
}

static bool is_spoilt(const struct txn *txn)
{
    return txn->failure != 0 || txn->damage.message[0] != '\0' || txn->unreadable > 0;
}

bool store_may_commit(struct txn *txn)
{
    /* A commit of the trees would put its superblock on top of another store's pages. */
    if (txn->folded && pager_check_superblock(txn->store->pager, NULL) == -ESTALE)
        txn->store->overwritten = true;
    if (!is_spoilt(txn))
        transaction_check_whereabouts(txn->store, &txn->damage);
    return !is_spoilt(txn);
}

/* False if there is nothing to commit, or nothing that may be. */
static bool put_header(struct txn *txn)
{
    bool changed = txn->folded || recent_size(&txn->recent).draft_rows > 0 ||
                   txn->header.position != txn->stored_header.position;
    if (changed)
        store_put(txn, TABLE_HEADER, KEY(0), &txn->header);
    return changed && store_may_commit(txn);
}

/* After any failure here, store_commit goes to the trees. A record that is left in doubt does no
 * harm, since it is tentative. */
void store_prepare(struct txn *txn)
{
    txn->prepared = put_header(txn) && !txn->folded &&
                    redo_append(txn->store->redo, &txn->recent, true) == REDO_DURABLE;
}

int store_commit(struct txn *txn, struct error *error)
{
    enum redo_outcome outcome = REDO_DURABLE;
    if (!txn->prepared) {
        if (!put_header(txn))
            return store_end(txn, error);
        outcome = txn->folded ? REDO_REFUSED : redo_append(txn->store->redo, &txn->recent, false);
    }
    if (outcome != REDO_DURABLE)
        return commit_to_trees(txn, outcome == REDO_IN_DOUBT, error);
    transaction_end_writer(txn, true);
    return 0;
}

struct store_header *store_header(struct txn *txn)
{
    return &txn->header;
}

bool store_follows_format1(struct txn *txn)
{
    return txn->header.cluster_ms == 0;
}
