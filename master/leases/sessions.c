/* A session's leases go only after its end is durable. So whatever it still sends is refused
 * before anyone else can act on what it held. */
#include <inttypes.h>
#include <string.h>

#include "common/auth/warrant.h"
#include "common/env/clock.h"
#include "master/leases/debts.h"
#include "master/leases/resumption.h"

struct session *session_find(struct sessions *sessions, uint64_t id)
{
    return g_hash_table_lookup(sessions->by_id, &id);
}

void sessions_note_progress(struct sessions *sessions)
{
    sessions->progressed++;
    pthread_cond_broadcast(&sessions->progress);
}

uint64_t sessions_progress(struct sessions *sessions)
{
    pthread_mutex_lock(&sessions->mutex);
    uint64_t progressed = sessions->progressed;
    pthread_mutex_unlock(&sessions->mutex);
    return progressed;
}

bool sessions_await_progress(struct sessions *sessions, uint64_t seen)
{
    pthread_mutex_lock(&sessions->mutex);
    while (!sessions->stopped && sessions->progressed == seen)
        pthread_cond_wait(&sessions->progress, &sessions->mutex);
    bool running = !sessions->stopped;
    pthread_mutex_unlock(&sessions->mutex);
    return running;
}

void sessions_wake_reaper(struct sessions *sessions)
{
    if (!sessions->cleanup)
        pthread_cond_broadcast(&sessions->rest);
    sessions->cleanup = true;
}

static struct session *add_session(struct sessions *sessions, const struct op_open_session *op)
{
    struct session *session = g_new0(struct session, 1);
    session->id = op->session;
    session->token = op->token;
    session->host = arena_text(&session->names, op->host ? op->host : "");
    session->mountpoint = arena_text(&session->names, op->mountpoint ? op->mountpoint : "");
    session->writebehind = op->writebehind;
    session->warrant = op->warrant ? *op->warrant : (struct warrant){0};
    session->of_confined.data = warrant_confines(op->warrant) ? session : NULL;
    if (session->of_confined.data)
        g_queue_push_tail_link(&sessions->confined, &session->of_confined);
    session->timeout_ms = op->timeout_ms;
    session->polled_ms = clock_ms();
    session->expires_ms = session->polled_ms + op->timeout_ms;
    session->events = g_array_new(false, false, sizeof(struct event));
    session->held = g_array_new(false, false, sizeof(uint64_t));
    session->recalled_credit = g_array_new(false, false, sizeof(struct recalled_credit));
    g_hash_table_insert(sessions->by_id, &session->id, session);
    sessions->unjoined++;
    sessions->unjoined_writebehind += session->writebehind ? 1 : 0;
    return session;
}

static void free_session(struct session *session)
{
    arena_free(&session->names);
    g_array_free(session->events, true);
    g_array_free(session->held, true);
    g_queue_clear_full(&session->debts, g_free);
    id_ranges_free(&session->known);
    g_array_free(session->recalled_credit, true);
    g_free(session);
}

static void join(struct sessions *sessions, struct session *session)
{
    if (session->joined)
        return;
    session->joined = true;
    sessions->unjoined--;
    sessions->unjoined_writebehind -= session->writebehind ? 1 : 0;
    sessions_note_progress(sessions);
}

static void remove_session(struct sessions *sessions, struct session *session)
{
    join(sessions, session);
    leases_release_all(sessions, session);
    session->ended = true;
    session_wake(session);
    if (session->of_confined.data)
        g_queue_unlink(&sessions->confined, &session->of_confined);
    g_hash_table_remove(sessions->by_id, &session->id);
    free_session(session);
}

static void load_session(struct sessions *sessions, uint64_t id, const struct session_row *row)
{
    /* An evicted mount may trust its cache until its session is closed or lapses, which clears the
     * mark. `ended_at` cannot tell when that is, since it may be of another machine's clock. */
    if (row->ended && !row->evicted)
        return;
    const struct op_open_session op = {
        id,           row->host,  row->mountpoint,      row->writebehind, row->timeout_ms,
        row->warrant, row->token, .credit = row->credit};
    add_session(sessions, &op)->ended = row->ended;
}

int sessions_load(struct store *store, uint64_t term, struct sessions **sessions,
                  struct error *error)
{
    struct txn *txn;
    int code = store_begin_read(store, &txn, error);
    if (code < 0)
        return code;
    struct sessions *new = g_new0(struct sessions, 1);
    new->store = store;
    new->term = term;
    new->cleanup = true;
    pthread_mutex_init(&new->mutex, NULL);
    pthread_cond_init(&new->progress, NULL);
    pthread_cond_init(&new->rest, NULL);
    new->by_id = g_hash_table_new(g_int64_hash, g_int64_equal);
    new->penalties = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    new->leases = lease_table_new(store_header(txn)->position);
    new->names = name_log_new();
    sessions_limit_leases(new, 0);

    struct scan scan;
    for (scan_start(&scan, txn, TABLE_SESSIONS, NULL, 0); scan_next(&scan);) {
        SCOPED_ARENA(arena);
        struct session_row row;
        scan_row(&scan, &arena, &row);
        load_session(new, key_number(&scan.key, 0), &row);
    }
    *sessions = new;
    return store_end(txn, error);
}

void sessions_stop(struct sessions *sessions)
{
    pthread_mutex_lock(&sessions->mutex);
    sessions->stopped = true;
    sessions_note_progress(sessions);
    pthread_cond_broadcast(&sessions->rest);
    g_autoptr(GList) all = g_hash_table_get_values(sessions->by_id);
    for (GList *at = all; at; at = at->next)
        session_wake(at->data);
    pthread_mutex_unlock(&sessions->mutex);
}

void sessions_free(struct sessions *sessions)
{
    if (!sessions)
        return;
    g_autoptr(GList) all = g_hash_table_get_values(sessions->by_id);
    for (GList *at = all; at; at = at->next)
        remove_session(sessions, at->data);
    holdups_free(sessions);
    g_hash_table_destroy(sessions->by_id);
    g_hash_table_destroy(sessions->penalties);
    lease_table_free(sessions->leases);
    name_log_free(sessions->names);
    pthread_cond_destroy(&sessions->rest);
    pthread_cond_destroy(&sessions->progress);
    pthread_mutex_destroy(&sessions->mutex);
    g_free(sessions);
}

void sessions_opened(struct sessions *sessions, const struct op_open_session *op)
{
    pthread_mutex_lock(&sessions->mutex);
    struct session *known = session_find(sessions, op->session);
    if (known && op->resume)
        resumption_take(sessions, known, op);
    if (!known) {
        struct session *new = add_session(sessions, op);
        join(sessions, new);
        /* An evicted mount that comes back has dropped its cache. */
        g_autoptr(GList) all = g_hash_table_get_values(sessions->by_id);
        for (GList *at = all; at; at = at->next) {
            struct session *old = at->data;
            if (old->told && strcmp(old->host, new->host) == 0 &&
                strcmp(old->mountpoint, new->mountpoint) == 0) {
                join(sessions, old);
                leases_release_all(sessions, old);
                old->expires_ms = 0;
            }
        }
    }
    pthread_mutex_unlock(&sessions->mutex);
}

void sessions_ended(struct sessions *sessions, const struct op_end_session *op)
{
    pthread_mutex_lock(&sessions->mutex);
    struct session *session = session_find(sessions, op->session);
    if (session && op->evicted) {
        session->ended = true;
        session_wake(session);
    } else if (session) {
        session_limits_review(sessions, session);
        if (session->lapsing)
            holdups_note_lapse(sessions, session);
        remove_session(sessions, session);
    }
    sessions_wake_reaper(sessions);
    pthread_mutex_unlock(&sessions->mutex);
}

int sessions_refuse(struct sessions *sessions, uint64_t id, struct error *error)
{
    SCOPED_ARENA(arena);
    struct txn *txn;
    struct session_row row;
    int code = store_begin_read(sessions->store, &txn, error);
    if (code < 0)
        return code;
    bool known = store_get(txn, TABLE_SESSIONS, KEY(id), &arena, &row);
    code = store_end(txn, error);
    if (code < 0)
        return code;
    if (!known)
        return error_set(error, -E_SESSION_UNKNOWN, "there is no session %016" PRIx64, id);
    if (!row.ended)
        return error_set(error, -E_BUSY, "session %016" PRIx64 " is being opened or ended", id);

    pthread_mutex_lock(&sessions->mutex);
    struct session *evicted = session_find(sessions, id);
    if (evicted)
        evicted->told = true;
    pthread_mutex_unlock(&sessions->mutex);
    return error_set(error, -E_SESSION_ENDED, "session %016" PRIx64 " %s", id,
                     row.evicted ? "was evicted" : "is over");
}

/* A mount whose requests arrive, but which gets no replies, would hold others up for ever:
 *   1. It is asked about an orphan, or for its credit.
 *   2. Its poll renews the session. The reply, with the question, is lost.
 *   3. It polls again.
 * So it is renewed no more once it has missed an event for its whole timeout, and then lapses. */
static bool is_deaf(const struct session *session)
{
    return session->offered_ms && clock_ms() > session->offered_ms + session->timeout_ms;
}

static bool renew(struct sessions *sessions, struct session *session, uint64_t *timeout_ms)
{
    if (!session || session->ended || session->lapsing || is_deaf(session) ||
        !session_limits_allow_renewal(sessions, session))
        return false;
    session->polled_ms = clock_ms();
    *timeout_ms = debts_allow_ms(sessions, session);
    session->expires_ms = MAX(session->expires_ms, session->polled_ms + *timeout_ms);
    return *timeout_ms > 0;
}

int sessions_renew(struct sessions *sessions, uint64_t id, uint64_t *timeout_ms,
                   struct error *error)
{
    pthread_mutex_lock(&sessions->mutex);
    struct session *session = session_find(sessions, id);
    bool renewed = renew(sessions, session, timeout_ms);
    pthread_mutex_unlock(&sessions->mutex);
    return renewed ? 0 : sessions_refuse(sessions, id, error);
}

static void take_receipt(struct sessions *sessions, struct session *session,
                         const struct poll_request *request)
{
    /* An open file could be reaped:
     *   1. A poll is delayed on its way.
     *   2. An orphan is announced, and a later poll says that the mount has it open.
     *   3. The delayed poll arrives, and its list of open orphans replaces the later one's.
     * So a poll that has received less than an earlier arrival is ignored. */
    if (request->received < session->received || request->received > sessions->stamp)
        return;
    guint arrived = 0;
    bool orphans = session->held->len > 0;
    for (; arrived < session->events->len; arrived++) {
        const struct event *event = &g_array_index(session->events, struct event, arrived);
        if (event->stamp > request->received)
            break;
        orphans = orphans || event->orphan;
    }
    if (arrived > 0)
        g_array_remove_range(session->events, 0, arrived);
    session->received = request->received;
    g_array_set_size(session->held, 0);
    g_array_append_vals(session->held, request->held, (guint)request->held_count);
    if (orphans)
        sessions_wake_reaper(sessions);
}

/* What it releases counts even if the session is not renewed, and may be why it is. */
static void take_news(struct sessions *sessions, struct session *session,
                      const struct poll_request *request, const struct arrival *arrival)
{
    if (request->received > session->received)
        session->offered_ms = 0;
    session_limits_review(sessions, session);
    if (request->arrival)
        arrivals_take(sessions, session, arrival);
    join(sessions, session);
    for (size_t i = 0; i < request->releases_count; i++)
        leases_release(sessions, session, &request->releases[i]);
    if (request->events) {
        session->spares = request->spares;
        session->stalled_ms = request->stalled_ms;
    }
}

int sessions_poll(struct sessions *sessions, const struct poll_request *request, struct poll *poll,
                  struct arena *arena, struct poll_reply *reply, struct error *error)
{
    struct arrival arrival;
    int code = request->arrival ? arrivals_vet(sessions, request, arena, &arrival, error) : 0;
    if (code < 0)
        return code;
    pthread_mutex_lock(&sessions->mutex);
    struct session *session = session_find(sessions, request->session);
    bool current = session && request->term == sessions->term;
    if (current)
        take_news(sessions, session, request, &arrival);
    *reply = (struct poll_reply){.term = sessions->term, .reclaims = true};
    bool lives = renew(sessions, session, &reply->timeout_ms), too_late = sessions->stopped,
         waits = false;
    if (lives && debts_oldest(sessions, session).ino != 0)
        reply->owed_ms = MAX(session->timeout_ms - reply->timeout_ms, 1);
    if (lives && current && request->events) {
        take_receipt(sessions, session, request);
        waits = !polls_begin(sessions, session, poll, request->wait_ms, arena, reply);
    }
    /* Polls no longer wait, so an empty reply would bring the next one at once. */
    bool stopping = lives && too_late && request->wait_ms && reply->events_count == 0;
    pthread_mutex_unlock(&sessions->mutex);
    if (stopping)
        return error_set(error, -E_BUSY, "this master is stopping");
    if (waits)
        return -EINPROGRESS;
    return lives ? 0 : sessions_refuse(sessions, request->session, error);
}

void sessions_tell(struct sessions *sessions, uint64_t id, struct event event)
{
    pthread_mutex_lock(&sessions->mutex);
    struct session *session = session_find(sessions, id);
    if (session) {
        event.stamp = ++sessions->stamp;
        session_send(session, &event);
    }
    pthread_mutex_unlock(&sessions->mutex);
}

bool sessions_describe(struct sessions *sessions, struct session_status *status)
{
    pthread_mutex_lock(&sessions->mutex);
    const struct session *session = session_find(sessions, status->session);
    bool lives = session && !session->ended;
    if (lives) {
        status->idle_ms = clock_ms() - session->polled_ms;
        status->cached = session->leases.length;
    }
    pthread_mutex_unlock(&sessions->mutex);
    return lives;
}

struct session_counts sessions_count(struct sessions *sessions)
{
    pthread_mutex_lock(&sessions->mutex);
    struct session_counts counts = {
        .recalls = sessions->recalls, .spared = sessions->spared, .overdue = sessions->overdue};
    GHashTableIter iter;
    void *value = NULL;
    g_hash_table_iter_init(&iter, sessions->by_id);
    while (g_hash_table_iter_next(&iter, NULL, &value)) {
        const struct session *session = value;
        counts.sessions += !session->ended;
        counts.leases += session->leases.length;
    }
    pthread_mutex_unlock(&sessions->mutex);
    return counts;
}

void sessions_extend(struct sessions *sessions, uint64_t stalled_ms)
{
    pthread_mutex_lock(&sessions->mutex);
    uint64_t now_ms = clock_ms();
    g_autoptr(GList) all = g_hash_table_get_values(sessions->by_id);
    for (GList *at = all; at; at = at->next) {
        struct session *session = at->data;
        session->expires_ms = MIN(session->expires_ms + stalled_ms, now_ms + session->timeout_ms);
        session->offered_ms = 0;
    }
    debts_defer(sessions, stalled_ms);
    pthread_mutex_unlock(&sessions->mutex);
}

uint64_t sessions_take_lapsed(struct sessions *sessions, uint64_t now_ms)
{
    uint64_t lapsed = 0;
    pthread_mutex_lock(&sessions->mutex);
    g_autoptr(GList) all = g_hash_table_get_values(sessions->by_id);
    for (GList *at = all; at && lapsed == 0; at = at->next) {
        struct session *session = at->data;
        if (session->expires_ms < now_ms) {
            session->lapsing = true;
            lapsed = session->id;
        }
    }
    pthread_mutex_unlock(&sessions->mutex);
    return lapsed;
}

void sessions_spare(struct sessions *sessions, uint64_t id)
{
    pthread_mutex_lock(&sessions->mutex);
    struct session *session = session_find(sessions, id);
    if (session) {
        session->lapsing = false;
        debts_reprieve(sessions, session);
    }
    pthread_mutex_unlock(&sessions->mutex);
}

bool sessions_rest(struct sessions *sessions, uint64_t until_ms, bool for_cleanup)
{
    pthread_mutex_lock(&sessions->mutex);
    while (!sessions->stopped && !(for_cleanup && sessions->cleanup) && clock_ms() < until_ms)
        clock_wait_until(&sessions->rest, &sessions->mutex, until_ms);
    if (for_cleanup)
        sessions->cleanup = false;
    bool running = !sessions->stopped;
    pthread_mutex_unlock(&sessions->mutex);
    return running;
}
