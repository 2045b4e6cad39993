#include "master/leases/session_limits.h"

#include <inttypes.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/leases/debts.h"

enum {
    FENCE_MS = 3000,
    PENALTIES_MAX = 3,
    PENALTY_TIMEOUTS = 20, /* how long a penalty counts, and so how long a ban lasts */
};

struct penalties {
    uint64_t token;
    unsigned count;
    uint64_t until_ms;
};

/* These need the mutex. */

static bool is_banned(struct sessions *sessions, uint64_t token)
{
    const struct penalties *penalties = g_hash_table_lookup(sessions->penalties, &token);
    return penalties && penalties->count >= PENALTIES_MAX && clock_ms() < penalties->until_ms;
}

static gboolean has_run_out(void *key, void *value, void *unused)
{
    (void)value;
    (void)unused;
    return ((const struct penalties *)key)->until_ms <= clock_ms();
}

static void add_penalty(struct sessions *sessions, const struct session *session)
{
    g_hash_table_foreach_remove(sessions->penalties, has_run_out, NULL);
    struct penalties *penalties = g_hash_table_lookup(sessions->penalties, &session->token);
    if (!penalties) {
        penalties = g_new0(struct penalties, 1);
        penalties->token = session->token;
        g_hash_table_add(sessions->penalties, penalties);
    }
    penalties->until_ms = clock_ms() + PENALTY_TIMEOUTS * session->timeout_ms;
    if (++penalties->count != PENALTIES_MAX)
        return;
    log_warning("token %016" PRIx64
                " keeps holding writers up, and gets no leases or locks for now",
                session->token);
    GHashTableIter all;
    void *other;
    for (g_hash_table_iter_init(&all, sessions->by_id); g_hash_table_iter_next(&all, NULL, &other);)
        ((struct session *)other)->unrenewable |=
            ((struct session *)other)->token == session->token;
}

static void stop_renewing(struct sessions *sessions, struct session *session, const char *reason)
{
    if (session->unrenewable)
        return;
    session->unrenewable = true;
    log_warning("session %016" PRIx64 " of token %016" PRIx64 " may only read, and will end: %s",
                session->id, session->token, reason);
    add_penalty(sessions, session);
}

void session_limits_review(struct sessions *sessions, struct session *holder)
{
    if (holder->warrant.read_only && holder->joined &&
        debts_age_ms(sessions, holder) > holder->timeout_ms / 2)
        stop_renewing(sessions, holder, "it does not release a lease");
}

bool session_limits_allow_renewal(struct sessions *sessions, struct session *session)
{
    if (session->warrant.read_only && !session->joined) {
        session->unjoined_ms = session->unjoined_ms != 0 ? session->unjoined_ms : clock_ms();
        if (clock_ms() - session->unjoined_ms > session->timeout_ms / 2)
            stop_renewing(sessions, session, "it keeps the cache of an earlier master");
    }
    return !session->unrenewable;
}

bool session_limits_allow_lease(struct sessions *sessions, const struct session *session,
                                uint64_t ino)
{
    if (session->warrant.subtree == 0)
        return true;
    if (session->unrenewable || clock_ms() < session->fenced_until_ms)
        return false;
    if (!session->warrant.read_only)
        return true;
    /* Readers must not take turns at keeping one change waiting. */
    for (const struct lease *at = lease_table_first(sessions->leases, ino); at; at = at->next)
        if (at->recalled != 0)
            return false;
    return !is_banned(sessions, session->token);
}

/* These take it. */

struct confined_sessions session_limits_list_confined(struct sessions *sessions,
                                                      struct arena *arena)
{
    struct confined_sessions list = {0};
    pthread_mutex_lock(&sessions->mutex);
    for (const GList *at = sessions->confined.head; at; at = at->next) {
        const struct session *session = at->data;
        *ARENA_PUSH(arena, list.items) = (struct confined_session){session->id, session->warrant};
    }
    pthread_mutex_unlock(&sessions->mutex);
    return list;
}

GArray *session_limits_fence(struct sessions *sessions, uint64_t id)
{
    GArray *inodes = g_array_new(false, false, sizeof(uint64_t));
    pthread_mutex_lock(&sessions->mutex);
    struct session *session = session_find(sessions, id);
    if (session)
        session->fenced_until_ms = clock_ms() + FENCE_MS;
    for (GList *link = session ? session->leases.head : NULL; link; link = link->next)
        g_array_append_val(inodes, lease_at(link)->ino);
    pthread_mutex_unlock(&sessions->mutex);
    return inodes;
}

uint64_t session_limits_reader_timeout(struct sessions *sessions, uint64_t id)
{
    pthread_mutex_lock(&sessions->mutex);
    const struct session *session = session_find(sessions, id);
    uint64_t timeout_ms = session && session->warrant.read_only ? session->timeout_ms : 0;
    pthread_mutex_unlock(&sessions->mutex);
    return timeout_ms;
}

void session_limits_end_reader(struct sessions *sessions, uint64_t id, const char *reason)
{
    pthread_mutex_lock(&sessions->mutex);
    struct session *session = session_find(sessions, id);
    if (session)
        stop_renewing(sessions, session, reason);
    pthread_mutex_unlock(&sessions->mutex);
}

bool session_limits_is_banned(struct sessions *sessions, uint64_t token)
{
    pthread_mutex_lock(&sessions->mutex);
    bool banned = is_banned(sessions, token);
    pthread_mutex_unlock(&sessions->mutex);
    return banned;
}
