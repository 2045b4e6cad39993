#include "master/leases/starvation.h"

#include "common/env/clock.h"
#include "master/leases/session_limits.h"
#include "master/state/locks.h"
#include "master/state/reach.h"

enum {
    WAIT_COUNTS_MS = 5000 /* a mount that waits asks again sooner */
};

struct starved_file {
    uint64_t ino;
    uint64_t began_ms;
    uint64_t until_ms;
    uint64_t timeout_ms;
};

struct starvation {
    struct sessions *sessions;
    GHashTable *by_ino; /* struct starved_file, by its leading ino */
};

struct starvation *starvation_new(struct sessions *sessions)
{
    struct starvation *starvation = g_new0(struct starvation, 1);
    starvation->sessions = sessions;
    starvation->by_ino = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    return starvation;
}

void starvation_free(struct starvation *starvation)
{
    g_hash_table_destroy(starvation->by_ino);
    g_free(starvation);
}

static gboolean has_run_out(void *key, void *value, void *unused)
{
    (void)value;
    (void)unused;
    return ((const struct starved_file *)key)->until_ms <= clock_ms();
}

static struct starved_file *find(struct starvation *starvation, uint64_t ino)
{
    struct starved_file *starved = g_hash_table_lookup(starvation->by_ino, &ino);
    return starved && !has_run_out(starved, NULL, NULL) ? starved : NULL;
}

bool starvation_holds_back(struct starvation *starvation, struct txn *txn,
                           const struct warrant *warrant, const struct op_lock *op)
{
    if (!warrant_is_read_only(warrant) || op->lock.type != LOCK_TYPE_SHARED)
        return false;
    const struct starved_file *starved = find(starvation, op->ino);
    return starved && clock_ms() - starved->began_ms > starved->timeout_ms / 2 &&
           reach_inode(txn, warrant, op->ino);
}

void starvation_hold_back_reader(struct starvation *starvation, struct txn *txn,
                                 struct log_record *record)
{
    const struct op_reclaim_locks *reclaim = record->op.reclaim_locks;
    const struct op_lock again = {reclaim ? reclaim->ino : 0, .lock.type = LOCK_TYPE_SHARED};
    const struct op_lock *op = reclaim ? &again : record->op.lock;
    if (!op || !warrant_is_read_only(record->warrant) || op->lock.type != LOCK_TYPE_SHARED)
        return;
    if (session_limits_is_banned(starvation->sessions, record->warrant->token)) {
        record->refusal = -ENOLCK;
        record->refusal_message = "this token has held writers up too often";
    } else if (starvation_holds_back(starvation, txn, record->warrant, op)) {
        record->refusal = -EAGAIN;
        record->refusal_message = "a writer has waited long for this file";
    }
}

static struct starved_file *continue_wait(struct starvation *starvation, uint64_t ino,
                                          uint64_t timeout_ms)
{
    struct starved_file *starved = find(starvation, ino);
    if (!starved) {
        g_hash_table_foreach_remove(starvation->by_ino, has_run_out, NULL);
        starved = g_new(struct starved_file, 1);
        *starved = (struct starved_file){ino, clock_ms(), .timeout_ms = timeout_ms};
        g_hash_table_add(starvation->by_ino, starved);
    }
    starved->until_ms = clock_ms() + WAIT_COUNTS_MS;
    return starved;
}

void starvation_note(struct starvation *starvation, struct txn *txn, uint64_t session,
                     const struct op_lock *op, int code)
{
    if (op->lock.type != LOCK_TYPE_EXCLUSIVE)
        return;
    if (code == 0)
        g_hash_table_remove(starvation->by_ino, &op->ino);
    if (code != -EAGAIN)
        return;
    struct file_lock wanted = op->lock;
    wanted.session = session;
    struct scan scan;
    struct file_lock holder;
    for (locks_start_conflicts(&scan, txn, op->ino);
         locks_next_conflict(&scan, &wanted, &holder);) {
        uint64_t timeout_ms = session_limits_reader_timeout(starvation->sessions, holder.session);
        if (timeout_ms == 0)
            continue;
        uint64_t began_ms = continue_wait(starvation, op->ino, timeout_ms)->began_ms;
        if (clock_ms() - began_ms > timeout_ms)
            session_limits_end_reader(starvation->sessions, holder.session,
                                      "its lock keeps a writer waiting");
    }
}
