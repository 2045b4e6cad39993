#include "master/leases/lock_waits.h"

#include <stdatomic.h>

#include "common/env/clock.h"
#include "common/wire/lock_rules.h"
#include "master/leases/session_limits.h"
#include "master/leases/starvation.h"
#include "master/state/locks.h"
#include "master/state/reach.h"
#include "master/store/inodes.h"

enum {
    UNNUMBERED_MS = 5000,
    SWEEP_MS = 5000,
    TURNS_PER_TIMEOUT = 30,
    SHORTEST_TURN_MS = 250,
    READERS_CHECK_MS = 2000,
    QUEUE_MAX = 4096, /* later waiters have no place, and find the lock by asking */
};

struct waiter {
    struct file_lock lock; /* first: it is the key of `by_owner` */
    uint64_t ino;
    uint64_t number;
    GList link;
    enum {
        ASLEEP,
        IN_TURN,
        PASSED_OVER,
    } state;
    bool owed_growth;  /* it is to be told when the file grows */
    uint64_t turn_ms;  /* how long one is */
    uint64_t due_ms;   /* when its turn ends, or its yielding; 0 if it has neither */
    uint64_t until_ms; /* when it is forgotten */
};

struct queue {
    uint64_t ino;
    uint64_t size; /* of the file */
    GQueue waiters;
    uint64_t due_ms;
};

struct lock_waits {
    struct sessions *sessions;
    struct starvation *starvation;
    GHashTable *queues; /* by their leading ino; none is empty */
    /* For deadlocks: each owner of fcntl locks whose last operation left it waiting. */
    GHashTable *by_owner;
    GArray *holders; /* struct file_lock: those of the inode that is being looked at */
    _Atomic uint64_t due_ms;
    uint64_t swept_ms;
};

static guint hash_owner(const void *key)
{
    const struct file_lock *lock = key;
    return g_int64_hash(&lock->session) ^ g_int64_hash(&lock->owner);
}

static gboolean same_owner(const void *a, const void *b)
{
    return lock_same_owner(a, b);
}

static void free_queue(void *key)
{
    struct queue *queue = key;
    while (queue->waiters.head)
        g_free(g_queue_pop_head_link(&queue->waiters)->data);
    g_free(queue);
}

struct lock_waits *lock_waits_new(struct sessions *sessions)
{
    struct lock_waits *waits = g_new0(struct lock_waits, 1);
    waits->sessions = sessions;
    waits->starvation = starvation_new(sessions);
    waits->queues = g_hash_table_new_full(g_int64_hash, g_int64_equal, free_queue, NULL);
    waits->by_owner = g_hash_table_new(hash_owner, same_owner);
    waits->holders = g_array_new(false, false, sizeof(struct file_lock));
    waits->due_ms = UINT64_MAX;
    return waits;
}

void lock_waits_free(struct lock_waits *waits)
{
    g_array_free(waits->holders, true);
    g_hash_table_destroy(waits->by_owner);
    g_hash_table_destroy(waits->queues);
    starvation_free(waits->starvation);
    g_free(waits);
}

static struct waiter waiter_of(uint64_t session, const struct op_lock *op)
{
    struct waiter waiter = {
        .lock = lock_for(session, op->lock), .ino = op->ino, .number = op->waiter};
    return waiter;
}

static struct waiter *find(const struct queue *queue, const struct waiter *like)
{
    for (GList *at = queue ? queue->waiters.head : NULL; at; at = at->next) {
        struct waiter *waiter = at->data;
        if (waiter->lock.session == like->lock.session && waiter->number == like->number &&
            (like->number != 0 || lock_same_owner(&waiter->lock, &like->lock)))
            return waiter;
    }
    return NULL;
}

static void unlist_owner(struct lock_waits *waits, const struct waiter *waiter)
{
    if (g_hash_table_lookup(waits->by_owner, waiter) == waiter)
        g_hash_table_remove(waits->by_owner, waiter);
}

static void remove_waiter(struct lock_waits *waits, struct queue *queue, struct waiter *waiter)
{
    unlist_owner(waits, waiter);
    g_queue_unlink(&queue->waiters, &waiter->link);
    g_free(waiter);
}

static void read_holders(struct lock_waits *waits, struct txn *txn, uint64_t ino)
{
    struct scan scan;
    g_array_set_size(waits->holders, 0);
    for (locks_start_conflicts(&scan, txn, ino); scan_next(&scan);) {
        struct file_lock holder;
        scan_row(&scan, NULL, &holder);
        if (!holder.delegated) /* a waiter has to ask again to get that recalled */
            g_array_append_val(waits->holders, holder);
    }
}

enum obstacle {
    NO_OBSTACLE,
    A_HOLDER,
    A_TURN,
    A_WAITER,
};

/* After read_holders. A `waiter` that is not in the queue counts as its last. An owner that holds
 * a lock yields to nobody, since those before it may be waiting for that very lock. */
static enum obstacle find_obstacle(const struct lock_waits *waits, const struct queue *queue,
                                   const struct waiter *waiter)
{
    bool holds = false;
    for (guint i = 0; i < waits->holders->len; i++) {
        const struct file_lock *holder = &g_array_index(waits->holders, struct file_lock, i);
        if (lock_conflicts(holder, &waiter->lock))
            return A_HOLDER;
        holds |= lock_same_owner(holder, &waiter->lock);
    }
    if (holds || waiter->number == 0 || waiter->state == IN_TURN)
        return NO_OBSTACLE;
    bool yields = waiter->due_ms == 0 || clock_ms() < waiter->due_ms;
    enum obstacle found = NO_OBSTACLE;
    for (const GList *at = queue->waiters.head; at && at->data != waiter; at = at->next) {
        const struct waiter *earlier = at->data;
        if (earlier->number == 0 || earlier->state == PASSED_OVER ||
            !lock_conflicts(&earlier->lock, &waiter->lock))
            continue;
        if (earlier->state == IN_TURN)
            return A_TURN;
        found = yields ? A_WAITER : NO_OBSTACLE;
    }
    return found;
}

static void wake(struct lock_waits *waits, struct waiter *waiter, bool in_turn)
{
    sessions_tell(waits->sessions, waiter->lock.session,
                  (struct event){.ino = waiter->ino, .unlocked = true, .waiter = waiter->number});
    waiter->state = in_turn ? IN_TURN : PASSED_OVER;
    waiter->due_ms = in_turn ? clock_ms() + waiter->turn_ms : 0;
}

/* A dead mount costs the others one turn, however many waiters it has. */
static void pass_over(struct lock_waits *waits, struct queue *queue, uint64_t session)
{
    for (GList *at = queue->waiters.head; at; at = at->next) {
        struct waiter *waiter = at->data;
        if (waiter->lock.session != session)
            continue;
        if (waiter->state == ASLEEP)
            wake(waits, waiter, false);
        waiter->state = PASSED_OVER;
        waiter->due_ms = 0;
    }
}

/* Removes those that have run out, and all of the session `ended`. */
static void prune(struct lock_waits *waits, struct queue *queue, uint64_t ended)
{
    uint64_t now_ms = clock_ms();
    for (GList *at = queue->waiters.head, *next; at; at = next) {
        struct waiter *waiter = at->data;
        next = at->next;
        if (waiter->until_ms <= now_ms || waiter->lock.session == ended)
            remove_waiter(waits, queue, waiter);
        else if (waiter->state == IN_TURN && waiter->due_ms <= now_ms)
            pass_over(waits, queue, waiter->lock.session);
    }
}

static bool is_held_by_a_reader(struct lock_waits *waits)
{
    for (guint i = 0; i < waits->holders->len; i++) {
        const struct file_lock *holder = &g_array_index(waits->holders, struct file_lock, i);
        if (holder->type == LOCK_TYPE_SHARED &&
            session_limits_reader_timeout(waits->sessions, holder->session) != 0)
            return true;
    }
    return false;
}

/* Tells those whose turn has come. It frees a queue that is empty. */
static void advance(struct lock_waits *waits, struct txn *txn, struct queue *queue, uint64_t ended)
{
    prune(waits, queue, ended);
    if (!queue->waiters.head) {
        g_hash_table_remove(waits->queues, &queue->ino);
        return;
    }
    read_holders(waits, txn, queue->ino);
    bool readers = is_held_by_a_reader(waits);
    queue->due_ms = UINT64_MAX;
    for (GList *at = queue->waiters.head; at; at = at->next) {
        struct waiter *waiter = at->data;
        enum obstacle obstacle = find_obstacle(waits, queue, waiter);
        if (waiter->state == ASLEEP && obstacle == NO_OBSTACLE)
            wake(waits, waiter, waiter->number != 0);
        else if (waiter->state == ASLEEP && obstacle != A_WAITER)
            waiter->due_ms = 0;
        else if (waiter->state == ASLEEP && waiter->due_ms == 0)
            waiter->due_ms = clock_ms() + waiter->turn_ms;
        if (waiter->due_ms != 0)
            queue->due_ms = MIN(queue->due_ms, waiter->due_ms);
        /* A waiter with a place does not keep asking, so that is done for it. */
        if (readers && obstacle == A_HOLDER && waiter->number != 0 && waiter->state == ASLEEP) {
            const struct op_lock op = {.ino = queue->ino, .lock = waiter->lock};
            starvation_note(waits->starvation, txn, waiter->lock.session, &op, -EAGAIN);
            queue->due_ms = MIN(queue->due_ms, clock_ms() + READERS_CHECK_MS);
        }
    }
    waits->due_ms = MIN(waits->due_ms, queue->due_ms);
}

void lock_waits_hold_back(struct lock_waits *waits, struct txn *txn, struct log_record *record,
                          struct arena *arena)
{
    starvation_hold_back_reader(waits->starvation, txn, record);
    const struct op_lock *op = record->op.lock;
    const struct queue *queue = op ? g_hash_table_lookup(waits->queues, &op->ino) : NULL;
    if (queue && op->delegate) {
        record->op.lock = arena_copy(arena, op, sizeof *op);
        record->op.lock->delegate = false;
    }
    if (!queue || !op->wait || op->waiter == 0 || op->leave || op->lock.type == LOCK_TYPE_NONE ||
        record->refusal < 0 || !reach_inode(txn, record->warrant, op->ino))
        return;
    const struct waiter asker = waiter_of(record->session, op);
    const struct waiter *known = find(queue, &asker);
    read_holders(waits, txn, op->ino);
    enum obstacle obstacle = find_obstacle(waits, queue, known ? known : &asker);
    if (obstacle == A_TURN || obstacle == A_WAITER) {
        record->refusal = -EAGAIN;
        record->refusal_message = "others have waited longer for this lock";
    }
}

bool lock_waits_would_deadlock(struct lock_waits *waits, struct txn *txn, uint64_t session,
                               const struct op_lock *op)
{
    if (op->lock.flock)
        return false;
    struct waiter asker = waiter_of(session, op);
    uint64_t now_ms = clock_ms();
    g_autoptr(GHashTable) seen = g_hash_table_new(NULL, NULL);
    g_autoptr(GPtrArray) reached = g_ptr_array_new();
    g_ptr_array_add(reached, &asker);
    for (guint i = 0; i < reached->len; i++) {
        const struct waiter *waiter = reached->pdata[i];
        struct scan scan;
        struct file_lock holder;
        locks_start_conflicts(&scan, txn, waiter->ino);
        while (locks_next_conflict(&scan, &waiter->lock, &holder)) {
            if (lock_same_owner(&holder, &asker.lock))
                return true;
            struct waiter *next = g_hash_table_lookup(waits->by_owner, &holder);
            if (next && next->until_ms > now_ms && g_hash_table_add(seen, next))
                g_ptr_array_add(reached, next);
        }
    }
    return false;
}

static uint64_t size_of(struct txn *txn, uint64_t ino)
{
    SCOPED_ARENA(arena);
    struct inode_row inode;
    return inodes_peek(txn, ino, &arena, &inode) ? inode.attr.size : 0;
}

static void note_new_data(struct lock_waits *waits, struct txn *txn, struct queue *queue)
{
    uint64_t before = queue->size;
    queue->size = size_of(txn, queue->ino);
    for (GList *at = queue->waiters.head; at && queue->size > before; at = at->next) {
        struct waiter *waiter = at->data;
        if (waiter->owed_growth)
            sessions_tell(
                waits->sessions, waiter->lock.session,
                (struct event){.ino = queue->ino, .waiter = waiter->number, .grown = true});
        waiter->owed_growth = false;
    }
}

static struct waiter *enqueue(struct lock_waits *waits, struct txn *txn, const struct waiter *asker)
{
    struct queue *queue = g_hash_table_lookup(waits->queues, &asker->ino);
    if (!queue) {
        queue = g_new(struct queue, 1);
        *queue = (struct queue){.ino = asker->ino, .size = size_of(txn, asker->ino)};
        g_hash_table_add(waits->queues, queue);
    }
    struct waiter *waiter = find(queue, asker);
    if (waiter || queue->waiters.length == QUEUE_MAX)
        return waiter;
    waiter = g_memdup2(asker, sizeof *asker);
    waiter->link.data = waiter;
    g_queue_push_tail_link(&queue->waiters, &waiter->link);
    return waiter;
}

/* Returns the result's `other`. */
static uint64_t begin_wait(struct lock_waits *waits, struct txn *txn, const struct waiter *asker)
{
    SCOPED_ARENA(arena);
    struct session_row session;
    store_get(txn, TABLE_SESSIONS, KEY(asker->lock.session), &arena, &session);
    struct waiter *waiter = session.ended ? NULL : enqueue(waits, txn, asker);
    if (!waiter)
        return 0;
    unlist_owner(waits, waiter);
    waiter->lock = asker->lock;
    if (!waiter->lock.flock)
        g_hash_table_add(waits->by_owner, waiter);
    if (waiter->state != ASLEEP)
        waiter->due_ms = 0;
    waiter->state = ASLEEP;
    waiter->owed_growth = asker->number != 0;
    waiter->turn_ms = MAX(session.timeout_ms / TURNS_PER_TIMEOUT, SHORTEST_TURN_MS);
    waiter->until_ms = clock_ms() + UNNUMBERED_MS + (asker->number ? 2 * session.timeout_ms : 0);
    return asker->number ? session.timeout_ms : 0;
}

static void note_lock(struct lock_waits *waits, struct txn *txn, const struct log_record *record,
                      struct result *result)
{
    const struct op_lock *op = record->op.lock;
    const struct waiter asker = waiter_of(record->session, op);
    if (!op->leave)
        g_hash_table_remove(waits->by_owner, &asker);
    struct queue *queue = g_hash_table_lookup(waits->queues, &op->ino);
    struct waiter *known = find(queue, &asker);
    /* A reader that is held back would be told at once that the lock is free. */
    bool starves = starvation_holds_back(waits->starvation, txn, record->warrant, op);
    if (result->error == -EAGAIN && op->wait && op->lock.type != LOCK_TYPE_NONE && !starves &&
        reach_inode(txn, record->warrant, op->ino))
        result->other = begin_wait(waits, txn, &asker);
    else if (known)
        remove_waiter(waits, queue, known);
    starvation_note(waits->starvation, txn, record->session, op, result->error);
    /* Even if no lock has changed: a repeat gets the stored EAGAIN, and the lock may be free. */
    queue = g_hash_table_lookup(waits->queues, &op->ino);
    if (queue)
        advance(waits, txn, queue, 0);
}

static bool has_waiter_of(const struct queue *queue, uint64_t session)
{
    for (const GList *at = queue->waiters.head; at; at = at->next)
        if (((const struct waiter *)at->data)->lock.session == session)
            return true;
    return false;
}

static void end_session(struct lock_waits *waits, struct txn *txn, uint64_t session)
{
    g_autoptr(GList) all = g_hash_table_get_keys(waits->queues);
    for (GList *at = all; at; at = at->next)
        if (has_waiter_of(at->data, session))
            advance(waits, txn, at->data, session);
}

void lock_waits_note(struct lock_waits *waits, struct txn *txn, const struct log_record *record,
                     struct result *result)
{
    /* A request that was given up may be an old try of a wait that goes on. */
    if (record->op.lock && result->error != -ECANCELED) {
        note_lock(waits, txn, record, result);
        return;
    }
    if (record->op.end_session && result->error == 0)
        end_session(waits, txn, record->op.end_session->session);
    const GArray *touches = store_effects(txn)->touches;
    for (guint i = 0; i < touches->len; i++) {
        const struct touch *touch = &g_array_index(touches, struct touch, i);
        struct queue *queue = g_hash_table_lookup(waits->queues, &touch->ino);
        if (queue && touch->data)
            note_new_data(waits, txn, queue);
        if (queue && touch->locks_changed)
            advance(waits, txn, queue, 0);
    }
}

bool lock_waits_are_due(struct lock_waits *waits)
{
    return clock_ms() >= waits->due_ms;
}

void lock_waits_tick(struct lock_waits *waits, struct txn *txn)
{
    uint64_t now_ms = clock_ms();
    bool sweep = now_ms >= waits->swept_ms + SWEEP_MS;
    if (!sweep && now_ms < waits->due_ms)
        return;
    if (sweep)
        waits->swept_ms = now_ms;
    waits->due_ms = UINT64_MAX;
    g_autoptr(GList) all = g_hash_table_get_keys(waits->queues);
    for (GList *at = all; at; at = at->next) {
        struct queue *queue = at->data;
        if (sweep || now_ms >= queue->due_ms)
            advance(waits, txn, queue, 0);
        else
            waits->due_ms = MIN(waits->due_ms, queue->due_ms);
    }
}
