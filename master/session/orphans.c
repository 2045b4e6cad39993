#include "master/session/orphans.h"

#include "master/session/private.h"

enum {
    UNANSWERED_MAX = 4096
};

struct orphans {
    struct sessions *sessions;
    GTree *announced; /* struct orphan, by ino */
    size_t in_use;    /* those that some session had open, when last listed */
};

struct orphan {
    uint64_t ino;
    uint64_t stamp; /* of its event, which is the same for all sessions */
};

static int compare_inos(const void *a, const void *b, void *unused)
{
    (void)unused;
    uint64_t left = *(const uint64_t *)a;
    uint64_t right = *(const uint64_t *)b;
    return (left > right) - (left < right);
}

struct orphans *orphans_new(struct sessions *sessions)
{
    struct orphans *orphans = g_new0(struct orphans, 1);
    orphans->sessions = sessions;
    orphans->announced = g_tree_new_full(compare_inos, NULL, g_free, NULL);
    return orphans;
}

void orphans_free(struct orphans *orphans)
{
    g_tree_destroy(orphans->announced);
    g_free(orphans);
}

void orphans_announce(struct orphans *orphans, struct txn *txn)
{
    g_autoptr(GPtrArray) new = g_ptr_array_new();
    struct scan scan;
    scan_start(&scan, txn, TABLE_ORPHANS, NULL, 0);
    while ((size_t)g_tree_nnodes(orphans->announced) < orphans->in_use + UNANSWERED_MAX &&
           scan_next(&scan)) {
        uint64_t ino = key_number(&scan.key, 0);
        if (g_tree_lookup(orphans->announced, &ino))
            continue;
        struct orphan *orphan = g_new0(struct orphan, 1);
        orphan->ino = ino;
        g_tree_insert(orphans->announced, orphan, orphan);
        g_ptr_array_add(new, orphan);
    }

    struct sessions *sessions = orphans->sessions;
    pthread_mutex_lock(&sessions->mutex);
    g_autoptr(GList) all = g_hash_table_get_values(sessions->by_id);
    for (guint i = 0; i < new->len; i++) {
        struct orphan *orphan = new->pdata[i];
        orphan->stamp = ++sessions->stamp;
        for (GList *at = all; at; at = at->next)
            session_send(at->data, &(struct event){orphan->stamp, orphan->ino, .orphan = true});
    }
    /* If no session lives, no answer will prompt the next round. */
    if (new->len > 0)
        sessions_stir_chores(sessions);
    pthread_mutex_unlock(&sessions->mutex);
}

/* Adds what live sessions have open to `held`. Returns the stamp that all have answered up to. */
static uint64_t gather_answers(struct sessions *sessions, struct arena *arena, GHashTable *held)
{
    uint64_t answered = UINT64_MAX;
    pthread_mutex_lock(&sessions->mutex);
    g_autoptr(GList) all = g_hash_table_get_values(sessions->by_id);
    for (GList *at = all; at; at = at->next) {
        const struct session *session = at->data;
        if (session->ended)
            continue;
        answered = MIN(answered, MAX(session->received, session->first_stamp - 1));
        for (guint i = 0; i < session->held->len; i++)
            g_hash_table_add(held, arena_copy(arena, &g_array_index(session->held, uint64_t, i),
                                              sizeof(uint64_t)));
    }
    pthread_mutex_unlock(&sessions->mutex);
    return answered;
}

void orphans_list_unused(struct orphans *orphans, struct arena *arena, struct op_reap *reap)
{
    g_autoptr(GHashTable) held = g_hash_table_new(g_int64_hash, g_int64_equal);
    uint64_t answered = gather_answers(orphans->sessions, arena, held);
    *reap = (struct op_reap){0};
    orphans->in_use = 0;
    for (GTreeNode *at = g_tree_node_first(orphans->announced); at; at = g_tree_node_next(at)) {
        const struct orphan *orphan = g_tree_node_value(at);
        if (g_hash_table_contains(held, &orphan->ino))
            orphans->in_use++;
        else if (orphan->stamp <= answered)
            *ARENA_PUSH(arena, reap->inodes) = orphan->ino;
    }
}

void orphans_forget(struct orphans *orphans, const uint64_t *inodes, size_t count)
{
    for (size_t i = 0; i < count; i++)
        g_tree_remove(orphans->announced, &inodes[i]);
}
