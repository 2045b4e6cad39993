#include "master/log/journal.h"

#include <pthread.h>

#include "common/base/log.h"
#include "master/log/etcd/leadership.h"
#include "master/store/health.h"

struct journal {
    struct store *store;
    uint64_t reserve;
    struct leadership *leadership;
    uint64_t opened_position;
    _Atomic uint64_t kept_from; /* see journal_keep_log */
    bool changes;               /* the open transaction has more than ticks */

    pthread_mutex_t mutex; /* guards the rest, which only the committing thread changes */
    uint64_t position, changed_position;
    bool nearly_full;
    int failure; /* of the last try to write */
    struct error cause;
};

int journal_open(struct store *store, uint64_t reserve, struct leadership *leadership,
                 struct journal **journal, struct error *error)
{
    struct journal *new = g_new0(struct journal, 1);
    new->store = store;
    new->reserve = reserve;
    new->kept_from = UINT64_MAX;
    pthread_mutex_init(&new->mutex, NULL);
    *journal = new;

    struct txn *txn;
    bool nearly_full;
    int code = journal_begin(new, &txn, &nearly_full, error);
    if (code < 0)
        return code;
    new->opened_position = new->position = new->changed_position = store_header(txn)->position;
    new->leadership = leadership;
    return store_end(txn, error);
}

void journal_free(struct journal *journal)
{
    if (!journal)
        return;
    pthread_mutex_destroy(&journal->mutex);
    g_free(journal);
}

static int record_failure(struct journal *journal, int code, const struct error *cause,
                          struct error *error)
{
    if (journal->failure == 0)
        log_error("%s; changes are refused", cause->message);
    pthread_mutex_lock(&journal->mutex);
    journal->failure = code;
    journal->cause = *cause;
    pthread_mutex_unlock(&journal->mutex);
    if (!journal->leadership)
        return error_set(error, code, "%s", cause->message);
    /* The shared log may have the batch, and another master's disk is likely to work. */
    leadership_end(journal->leadership, cause->message, NULL);
    return leadership_check(journal->leadership, error);
}

int journal_begin(struct journal *journal, struct txn **txn, bool *nearly_full, struct error *error)
{
    if (journal->leadership) {
        if (leadership_check(journal->leadership, error) < 0)
            return -E_BUSY;
        leadership_start_batch(journal->leadership);
    }
    struct error cause;
    int code = store_begin_write(journal->store, txn, &cause);
    if (code < 0)
        return record_failure(journal, code, &cause, error);

    journal->changes = false;
    *nearly_full = !store_keep_reserve(*txn, journal->reserve);
    if (*nearly_full == journal->nearly_full)
        return 0;
    if (*nearly_full)
        log_error(JOURNAL_NEARLY_FULL);
    else
        log_info("the disk of the master's store has room again");
    pthread_mutex_lock(&journal->mutex);
    journal->nearly_full = *nearly_full;
    pthread_mutex_unlock(&journal->mutex);
    return 0;
}

void journal_add(struct journal *journal, const struct log_record *record,
                 const struct result *result)
{
    journal->changes = journal->changes || !record->op.tick;
    if (journal->leadership)
        leadership_add(journal->leadership, record, result);
}

int journal_commit(struct journal *journal, struct txn *txn, struct error *error)
{
    struct error cause;
    uint64_t position = store_header(txn)->position;
    /* What this store will refuse must not reach the other masters. */
    if (journal->leadership && store_may_commit(txn) &&
        leadership_append(journal->leadership, txn, error) < 0) {
        int code = store_end(txn, &cause);
        return code < 0 ? record_failure(journal, code, &cause, error) : -E_BUSY;
    }
    int code = store_commit(txn, &cause);
    if (code < 0)
        return record_failure(journal, code, &cause, error);
    if (position == journal->position)
        return 0;

    if (journal->failure != 0)
        log_info("the master's store can be written again");
    pthread_mutex_lock(&journal->mutex);
    journal->position = position;
    if (journal->changes)
        journal->changed_position = position;
    journal->failure = 0;
    pthread_mutex_unlock(&journal->mutex);
    return 0;
}

/* A new cluster's first batch is the leader's own, and nobody is told of it. */
bool journal_awaits_tick(const struct journal *journal)
{
    return journal->leadership && journal->position == journal->opened_position &&
           journal->position > 0;
}

uint64_t journal_position(struct journal *journal)
{
    pthread_mutex_lock(&journal->mutex);
    uint64_t position = journal->position;
    pthread_mutex_unlock(&journal->mutex);
    return position;
}

uint64_t journal_changed_position(struct journal *journal)
{
    pthread_mutex_lock(&journal->mutex);
    uint64_t position = journal->changed_position;
    pthread_mutex_unlock(&journal->mutex);
    return position;
}

void journal_keep_log(struct journal *journal, uint64_t position)
{
    journal->kept_from = position;
}

uint64_t journal_log_kept(const struct journal *journal, struct txn *txn)
{
    uint64_t from = journal->kept_from, next = store_header(txn)->position + 1;
    return from < next && !journal->nearly_full ? next - from : 0;
}

bool journal_is_shared(const struct journal *journal)
{
    return journal->leadership != NULL;
}

bool journal_leads(struct journal *journal)
{
    return !journal->leadership || leadership_check(journal->leadership, NULL) == 0;
}

int journal_check_writable(struct journal *journal, struct error *error)
{
    int code = health_check_whereabouts(journal->store, error);
    if (code < 0)
        return code;
    pthread_mutex_lock(&journal->mutex);
    if (journal->failure != 0)
        code = error_set(error, journal->failure, "%s", journal->cause.message);
    else if (journal->nearly_full)
        code = error_set(error, -ENOSPC, JOURNAL_NEARLY_FULL);
    pthread_mutex_unlock(&journal->mutex);
    return code;
}
