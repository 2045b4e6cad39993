#include "master/leases/orphans.h"

#include "common/base/order.h"
#include "common/wire/inode_numbers.h"
#include "master/leases/private.h"
#include "master/state/lapses.h"
#include "master/store/anchors.h"

enum {
    UNANSWERED_MAX = 4096
};

struct orphans {
    struct sessions *sessions;
    GTree *announced; /* struct orphan, by ino */
    size_t in_use;    /* those that some session had open, when last listed */
    /* Log positions. All that there were then have been announced, and answered for. */
    uint64_t announced_to, answered_to;
    uint64_t grace_ms;
};

struct orphan {
    uint64_t ino;
    size_t lineage_count;
    uint64_t lineage[]; /* as in its row, from the root if any session is confined */
};

struct orphans *orphans_new(struct sessions *sessions)
{
    struct orphans *orphans = g_new0(struct orphans, 1);
    orphans->sessions = sessions;
    orphans->announced = g_tree_new_full(order_ids_in_tree, NULL, g_free, NULL);
    return orphans;
}

void orphans_free(struct orphans *orphans)
{
    g_tree_destroy(orphans->announced);
    g_free(orphans);
}

void orphans_set_grace(struct orphans *orphans, uint64_t grace_ms)
{
    orphans->grace_ms = grace_ms;
}

void orphans_list_of_session(struct sessions *sessions, struct arena *arena,
                             struct op_end_session *end)
{
    pthread_mutex_lock(&sessions->mutex);
    const struct session *session = session_find(sessions, end->session);
    for (guint i = 0; session && i < MIN(session->held->len, UNANSWERED_MAX); i++)
        *ARENA_PUSH(arena, end->orphans) = g_array_index(session->held, uint64_t, i);
    for (guint i = 0; session && i < session->events->len; i++) {
        const struct event *event = &g_array_index(session->events, struct event, i);
        if (event->orphan && end->orphans_count < 2 * UNANSWERED_MAX)
            *ARENA_PUSH(arena, end->orphans) = event->ino;
    }
    pthread_mutex_unlock(&sessions->mutex);
}

/* A confined session hears only of those that were removed in its subtree, and keeps no other. */
static bool concerns(const struct orphan *orphan, const struct session *session)
{
    if (!session->of_confined.data)
        return true;
    for (size_t i = 0; i < orphan->lineage_count; i++)
        if (orphan->lineage[i] == session->warrant.subtree)
            return true;
    return false;
}

void orphans_note_known(struct session *session, uint64_t ino)
{
    if (ino_is_live(ino))
        id_ranges_add(&session->known, ino, ino + 1);
}

/* A view that is under way may be from before the inode lost its name. No later one can be. */
static bool may_open(const struct session *session, uint64_t ino)
{
    return !session->declared || session->views > 0 || id_ranges_contain(&session->known, ino);
}

static struct orphan *read_orphan(struct scan *scan, bool confined)
{
    SCOPED_ARENA(arena);
    struct orphan_row row;
    scan_row(scan, &arena, &row);
    if (confined)
        anchors_complete_orphan(scan->txn, &row, &arena);
    struct orphan *orphan = g_malloc0(sizeof *orphan + row.lineage_count * sizeof(uint64_t));
    orphan->ino = key_number(&scan->key, 0);
    orphan->lineage_count = row.lineage_count;
    for (size_t i = 0; i < row.lineage_count; i++)
        orphan->lineage[i] = row.lineage[i];
    return orphan;
}

void orphans_announce(struct orphans *orphans, struct txn *txn)
{
    struct sessions *sessions = orphans->sessions;
    pthread_mutex_lock(&sessions->mutex);
    bool confined = sessions->confined.length > 0; /* a later one cannot have an orphan open */
    pthread_mutex_unlock(&sessions->mutex);
    g_autoptr(GPtrArray) new = g_ptr_array_new();
    bool kept = false;
    struct scan scan;
    scan_start(&scan, txn, TABLE_ORPHANS, NULL, 0);
    while ((size_t)g_tree_nnodes(orphans->announced) < orphans->in_use + UNANSWERED_MAX &&
           scan_next(&scan)) {
        uint64_t ino = key_number(&scan.key, 0);
        if (g_tree_lookup(orphans->announced, &ino))
            continue;
        if (lapses_keep(txn, ino, orphans->grace_ms)) {
            kept = true;
            continue;
        }
        struct orphan *orphan = read_orphan(&scan, confined);
        /* Without its lineage, a confined session that has it open would not be asked. */
        if (store_take_unreadable(txn, NULL) < 0) {
            g_free(orphan);
            kept = true;
            break;
        }
        g_tree_insert(orphans->announced, orphan, orphan);
        g_ptr_array_add(new, orphan);
    }
    if (kept) /* their room is still to come */
        orphans->announced_to = orphans->answered_to = 0;
    else if ((size_t)g_tree_nnodes(orphans->announced) < orphans->in_use + UNANSWERED_MAX)
        orphans->announced_to = store_header(txn)->position;

    pthread_mutex_lock(&sessions->mutex);
    g_autoptr(GList) all = g_hash_table_get_values(sessions->by_id);
    for (guint i = 0; i < new->len; i++) {
        struct orphan *orphan = new->pdata[i];
        uint64_t stamp = ++sessions->stamp;
        for (GList *at = all; at; at = at->next)
            if (may_open(at->data, orphan->ino) && concerns(orphan, at->data))
                session_send(at->data, &(struct event){stamp, orphan->ino, .orphan = true});
    }
    /* If no session is told, no answer will prompt the next round. */
    if (new->len > 0)
        sessions_wake_reaper(sessions);
    pthread_mutex_unlock(&sessions->mutex);
}

static void hold(struct orphans *orphans, const struct session *session, uint64_t ino,
                 GHashTable *held)
{
    struct orphan *orphan = g_tree_lookup(orphans->announced, &ino);
    if (orphan && concerns(orphan, session))
        g_hash_table_add(held, &orphan->ino);
}

/* Adds what live sessions have open to `held`, and what they have yet to answer for to `asked`. A
 * confined session that is slow to answer holds the orphan, so that nobody waits for it. */
static void gather_answers(struct orphans *orphans, GHashTable *held, GHashTable *asked)
{
    struct sessions *sessions = orphans->sessions;
    pthread_mutex_lock(&sessions->mutex);
    g_autoptr(GList) all = g_hash_table_get_values(sessions->by_id);
    for (GList *at = all; at; at = at->next) {
        const struct session *session = at->data;
        if (session->ended)
            continue;
        for (guint i = 0; i < session->held->len; i++)
            hold(orphans, session, g_array_index(session->held, uint64_t, i), held);
        for (guint i = 0; i < session->events->len; i++)
            if (g_array_index(session->events, struct event, i).orphan)
                hold(orphans, session, g_array_index(session->events, struct event, i).ino,
                     session->of_confined.data ? held : asked);
    }
    pthread_mutex_unlock(&sessions->mutex);
}

/* They are announced again once their grace is over, and so also to the mount's next session. A
 * lapse is in the store before its session stops answering for anything, so this comes second. */
static bool withdraw_kept(struct orphans *orphans)
{
    struct txn *txn;
    if (store_begin_read(orphans->sessions->store, &txn, NULL) < 0)
        return false;
    g_autoptr(GArray) kept = g_array_new(false, false, sizeof(uint64_t));
    GTreeNode *at = store_count(txn, TABLE_LAPSES) ? g_tree_node_first(orphans->announced) : NULL;
    for (; at; at = g_tree_node_next(at)) {
        const struct orphan *orphan = g_tree_node_value(at);
        if (lapses_keep(txn, orphan->ino, orphans->grace_ms))
            g_array_append_val(kept, orphan->ino);
    }
    bool certain = store_take_unreadable(txn, NULL) == 0;
    store_end(txn, NULL);
    orphans_forget(orphans, (const uint64_t *)kept->data, kept->len);
    return certain;
}

void orphans_list_unused(struct orphans *orphans, struct arena *arena, struct op_reap *reap)
{
    g_autoptr(GHashTable) held = g_hash_table_new(g_int64_hash, g_int64_equal);
    g_autoptr(GHashTable) asked = g_hash_table_new(g_int64_hash, g_int64_equal);
    gather_answers(orphans, held, asked);
    *reap = (struct op_reap){0};
    if (!withdraw_kept(orphans))
        return;
    orphans->in_use = 0;
    for (GTreeNode *at = g_tree_node_first(orphans->announced); at; at = g_tree_node_next(at)) {
        const struct orphan *orphan = g_tree_node_value(at);
        if (g_hash_table_contains(held, &orphan->ino))
            orphans->in_use++;
        else if (!g_hash_table_contains(asked, &orphan->ino))
            *ARENA_PUSH(arena, reap->inodes) = orphan->ino;
    }
    if (orphans->in_use + reap->inodes_count == (size_t)g_tree_nnodes(orphans->announced))
        orphans->answered_to = orphans->announced_to;
}

void orphans_tell_progress(const struct orphans *orphans, uint64_t *in_use, uint64_t *position)
{
    *in_use = orphans->in_use;
    *position = orphans->answered_to;
}

void orphans_forget(struct orphans *orphans, const uint64_t *inodes, size_t count)
{
    for (size_t i = 0; i < count; i++)
        g_tree_remove(orphans->announced, &inodes[i]);
}
