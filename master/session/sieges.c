#include "master/session/sieges.h"

#include "common/env/clock.h"
#include "master/confine/reach.h"
#include "master/namespace/locks.h"
#include "master/session/restraints.h"

enum {
    WAIT_COUNTS_MS = 5000 /* a mount that waits asks again sooner */
};

struct siege {
    uint64_t ino;
    uint64_t began_ms;
    uint64_t until_ms;
    uint64_t timeout_ms;
};

struct sieges {
    struct sessions *sessions;
    GHashTable *by_ino; /* struct siege, by its leading ino */
};

struct sieges *sieges_new(struct sessions *sessions)
{
    struct sieges *sieges = g_new0(struct sieges, 1);
    sieges->sessions = sessions;
    sieges->by_ino = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    return sieges;
}

void sieges_free(struct sieges *sieges)
{
    g_hash_table_destroy(sieges->by_ino);
    g_free(sieges);
}

static gboolean has_run_out(void *key, void *value, void *unused)
{
    (void)value;
    (void)unused;
    return ((const struct siege *)key)->until_ms <= clock_ms();
}

static struct siege *find(struct sieges *sieges, uint64_t ino)
{
    struct siege *siege = g_hash_table_lookup(sieges->by_ino, &ino);
    return siege && !has_run_out(siege, NULL, NULL) ? siege : NULL;
}

void sieges_hold_back(struct sieges *sieges, struct txn *txn, struct log_record *record)
{
    const struct op_lock *op = record->op.lock;
    if (!op || !warrant_is_read_only(record->warrant) || op->lock.type != LOCK_TYPE_SHARED)
        return;
    const struct siege *siege = find(sieges, op->ino);
    if (restraints_is_barred(sieges->sessions, record->warrant->token)) {
        record->refusal = -ENOLCK;
        record->refusal_message = "this token has held writers up too often";
    } else if (siege && clock_ms() - siege->began_ms > siege->timeout_ms / 2 &&
               reach_inode(txn, record->warrant, op->ino)) {
        record->refusal = -EAGAIN;
        record->refusal_message = "a writer has waited long for this file";
    }
}

static struct siege *continue_siege(struct sieges *sieges, uint64_t ino, uint64_t timeout_ms)
{
    struct siege *siege = find(sieges, ino);
    if (!siege) {
        g_hash_table_foreach_remove(sieges->by_ino, has_run_out, NULL);
        siege = g_new(struct siege, 1);
        *siege = (struct siege){ino, clock_ms(), .timeout_ms = timeout_ms};
        g_hash_table_add(sieges->by_ino, siege);
    }
    siege->until_ms = clock_ms() + WAIT_COUNTS_MS;
    return siege;
}

void sieges_note(struct sieges *sieges, struct txn *txn, uint64_t session, const struct op_lock *op,
                 int code)
{
    if (op->lock.type != LOCK_TYPE_EXCLUSIVE)
        return;
    if (code == 0)
        g_hash_table_remove(sieges->by_ino, &op->ino);
    if (code != -EAGAIN)
        return;
    struct file_lock wanted = op->lock;
    wanted.session = session;
    struct scan scan;
    struct file_lock holder;
    for (locks_start_conflicts(&scan, txn, op->ino);
         locks_next_conflict(&scan, &wanted, &holder);) {
        uint64_t timeout_ms = restraints_reader_timeout(sieges->sessions, holder.session);
        if (timeout_ms == 0)
            continue;
        uint64_t began_ms = continue_siege(sieges, op->ino, timeout_ms)->began_ms;
        if (clock_ms() - began_ms > timeout_ms)
            restraints_end_reader(sieges->sessions, holder.session,
                                  "its lock keeps a writer waiting");
    }
}
