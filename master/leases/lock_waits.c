#include "master/leases/lock_waits.h"

#include "common/env/clock.h"
#include "master/state/locks.h"

enum {
    WAIT_COUNTS_MS = 5000
};

/* An owner that waits for an fcntl lock. Who is in its way is read from the store when needed. */
struct wait {
    struct file_lock lock;
    uint64_t ino;
    uint64_t until_ms;
};

/* The sessions that are owed an event. It goes when the locks that they met do. */
struct watch {
    uint64_t ino;
    GArray *sessions;
};

struct lock_waits {
    struct sessions *sessions;
    GHashTable *waits;   /* struct wait, by the session and owner of its leading lock */
    GHashTable *watches; /* struct watch, by its leading ino */
    uint64_t swept_ms;
};

static guint hash_owner(const void *key)
{
    const struct file_lock *lock = key;
    return g_int64_hash(&lock->session) ^ g_int64_hash(&lock->owner);
}

static gboolean same_owner(const void *a, const void *b)
{
    const struct file_lock *left = a;
    const struct file_lock *right = b;
    return left->session == right->session && left->owner == right->owner;
}

static void free_watch(void *key)
{
    struct watch *watch = key;
    g_array_free(watch->sessions, true);
    g_free(watch);
}

struct lock_waits *lock_waits_new(struct sessions *sessions)
{
    struct lock_waits *waits = g_new0(struct lock_waits, 1);
    waits->sessions = sessions;
    waits->waits = g_hash_table_new_full(hash_owner, same_owner, g_free, NULL);
    waits->watches = g_hash_table_new_full(g_int64_hash, g_int64_equal, free_watch, NULL);
    return waits;
}

void lock_waits_free(struct lock_waits *waits)
{
    g_hash_table_destroy(waits->waits);
    g_hash_table_destroy(waits->watches);
    g_free(waits);
}

static struct wait wait_for(uint64_t session, const struct op_lock *op)
{
    struct wait wait = {op->lock, op->ino, clock_ms() + WAIT_COUNTS_MS};
    wait.lock.session = session;
    return wait;
}

bool lock_waits_would_deadlock(struct lock_waits *waits, struct txn *txn, uint64_t session,
                               const struct op_lock *op)
{
    if (op->lock.flock)
        return false;
    struct wait asker = wait_for(session, op);
    uint64_t now_ms = clock_ms();
    g_autoptr(GHashTable) seen = g_hash_table_new(NULL, NULL);
    g_autoptr(GPtrArray) reached = g_ptr_array_new();
    g_ptr_array_add(reached, &asker);
    for (guint i = 0; i < reached->len; i++) {
        const struct wait *wait = reached->pdata[i];
        struct scan scan;
        struct file_lock holder;
        locks_start_conflicts(&scan, txn, wait->ino);
        while (locks_next_conflict(&scan, &wait->lock, &holder)) {
            if (same_owner(&holder, &asker.lock))
                return true;
            struct wait *next = g_hash_table_lookup(waits->waits, &holder);
            if (next && next->until_ms > now_ms && g_hash_table_add(seen, next))
                g_ptr_array_add(reached, next);
        }
    }
    return false;
}

static gboolean has_run_out(void *key, void *value, void *now_ms)
{
    (void)value;
    return ((const struct wait *)key)->until_ms <= *(const uint64_t *)now_ms;
}

static void add_watch(struct lock_waits *waits, uint64_t session, uint64_t ino)
{
    struct watch *watch = g_hash_table_lookup(waits->watches, &ino);
    if (!watch) {
        watch = g_new(struct watch, 1);
        *watch = (struct watch){ino, g_array_new(false, false, sizeof session)};
        g_hash_table_add(waits->watches, watch);
    }
    for (guint i = 0; i < watch->sessions->len; i++)
        if (g_array_index(watch->sessions, uint64_t, i) == session)
            return;
    g_array_append_val(watch->sessions, session);
}

void lock_waits_note(struct lock_waits *waits, struct txn *txn, uint64_t session,
                     const struct op_lock *op, int code)
{
    const struct wait wait = wait_for(session, op);
    g_hash_table_remove(waits->waits, &wait);
    if (code != -EAGAIN || !op->wait)
        return;

    uint64_t now_ms = clock_ms();
    if (now_ms > waits->swept_ms + WAIT_COUNTS_MS) {
        g_hash_table_foreach_remove(waits->waits, has_run_out, &now_ms);
        waits->swept_ms = now_ms;
    }
    if (!op->lock.flock)
        g_hash_table_add(waits->waits, g_memdup2(&wait, sizeof wait));

    /* A repeat gets the stored EAGAIN, although the lock may be free by now. */
    struct scan scan;
    struct file_lock holder;
    locks_start_conflicts(&scan, txn, op->ino);
    if (locks_next_conflict(&scan, &wait.lock, &holder))
        add_watch(waits, session, op->ino);
    else
        sessions_tell_unlocked(waits->sessions, session, op->ino);
}

void lock_waits_wake(struct lock_waits *waits, uint64_t ino)
{
    const struct watch *watch = g_hash_table_lookup(waits->watches, &ino);
    for (guint i = 0; watch && i < watch->sessions->len; i++)
        sessions_tell_unlocked(waits->sessions, g_array_index(watch->sessions, uint64_t, i), ino);
    g_hash_table_remove(waits->watches, &ino);
}
