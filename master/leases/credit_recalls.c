#include "master/leases/credit_recalls.h"

#include "common/env/clock.h"
#include "master/leases/private.h"
#include "master/usage/credits.h"

enum {
    LAPSING_MS = 2000 /* from the end of a session's time until its credit is free */
};

/* These need the mutex. */

static struct recalled_credit *find_recalled(struct session *session, uint64_t account)
{
    for (guint i = 0; i < session->recalled_credit->len; i++)
        if (g_array_index(session->recalled_credit, struct recalled_credit, i).account == account)
            return &g_array_index(session->recalled_credit, struct recalled_credit, i);
    return NULL;
}

static void tell_news(struct sessions *sessions)
{
    sessions->credit_news++;
    sessions_note_progress(sessions);
}

static void unclaim(struct sessions *sessions, struct credit_claim *claim)
{
    if (!claim->conflicts)
        return;
    g_queue_unlink(&sessions->credit_claims, &claim->link);
    g_array_free(g_steal_pointer(&claim->conflicts), true);
}

/* These take it. */

bool credit_recall(struct sessions *sessions, uint64_t id, uint64_t account)
{
    bool in_time = true;
    pthread_mutex_lock(&sessions->mutex);
    /* If there is none, its opening is in the very group that is being committed. */
    struct session *session = session_find(sessions, id);
    const struct recalled_credit *sent = session ? find_recalled(session, account) : NULL;
    if (sent) {
        /* One that has died lapses before this. */
        in_time = clock_ms() - sent->since_ms <
                  session->timeout_ms + MIN(session->timeout_ms / 2, LAPSING_MS);
    } else if (session) {
        const struct recalled_credit recalled = {account, clock_ms()};
        g_array_append_val(session->recalled_credit, recalled);
        session_send(session,
                     &(struct event){.stamp = ++sessions->stamp, .ino = account, .credit = true});
    }
    pthread_mutex_unlock(&sessions->mutex);
    return in_time;
}

void credit_recalls_answered(struct sessions *sessions, uint64_t id, const uint64_t *accounts,
                             size_t count)
{
    pthread_mutex_lock(&sessions->mutex);
    struct session *session = session_find(sessions, id);
    for (size_t i = 0; session && i < count; i++) {
        GArray *all = session->recalled_credit;
        struct recalled_credit *sent = find_recalled(session, accounts[i]);
        if (sent)
            g_array_remove_index_fast(all, (guint)(sent - (struct recalled_credit *)all->data));
    }
    tell_news(sessions);
    pthread_mutex_unlock(&sessions->mutex);
}

void credit_claim_make(struct sessions *sessions, struct credit_claim *claim,
                       const GArray *conflicts)
{
    pthread_mutex_lock(&sessions->mutex);
    unclaim(sessions, claim);
    claim->news = sessions->credit_news;
    if (conflicts) {
        claim->conflicts = g_array_copy((GArray *)conflicts);
        claim->link.data = claim;
        g_queue_push_tail_link(&sessions->credit_claims, &claim->link);
    }
    pthread_mutex_unlock(&sessions->mutex);
}

void credit_claim_drop(struct sessions *sessions, struct credit_claim *claim)
{
    if (!claim->conflicts)
        return;
    pthread_mutex_lock(&sessions->mutex);
    unclaim(sessions, claim);
    tell_news(sessions);
    pthread_mutex_unlock(&sessions->mutex);
}

bool credit_claim_wait(struct sessions *sessions, struct credit_claim *claim, uint64_t until_ms)
{
    pthread_mutex_lock(&sessions->mutex);
    while (!sessions->stopped && claim->news == sessions->credit_news && clock_ms() < until_ms)
        clock_wait_until(&sessions->progress, &sessions->mutex, until_ms);
    bool running = !sessions->stopped;
    pthread_mutex_unlock(&sessions->mutex);
    return running;
}

void credit_claims_list(struct sessions *sessions, struct arena *arena, struct credit_terms *terms)
{
    pthread_mutex_lock(&sessions->mutex);
    for (const GList *at = sessions->credit_claims.head; at; at = at->next) {
        const GArray *conflicts = ((const struct credit_claim *)at->data)->conflicts;
        for (guint i = 0; i < conflicts->len; i++)
            *ARENA_PUSH(arena, terms->contested) =
                g_array_index(conflicts, struct credit_conflict, i).account;
    }
    pthread_mutex_unlock(&sessions->mutex);
}

bool credit_claims_redraw(struct sessions *sessions, uint64_t account)
{
    bool found = false;
    pthread_mutex_lock(&sessions->mutex);
    for (const GList *at = sessions->credit_claims.head; at; at = at->next) {
        const GArray *conflicts = ((const struct credit_claim *)at->data)->conflicts;
        for (guint i = 0; i < conflicts->len; i++) {
            const struct credit_conflict *each =
                &g_array_index(conflicts, struct credit_conflict, i);
            found = found || (each->redraw && each->account == account);
        }
    }
    pthread_mutex_unlock(&sessions->mutex);
    return found;
}
