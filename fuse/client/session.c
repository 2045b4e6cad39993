#include <inttypes.h>

#include "fuse/client/credentials.h"
#include "fuse/client/state.h"

enum {
    CLOSE_WAIT_MS = 2000,
    REFUSED_PAUSE_MS = 1000,
    ORPHAN_POLL_MS = 1000, /* so that the master hears soon after an orphan's last close */
    DRIFT_SHARE = 50,      /* clocks may differ in speed by a part in this many */
};

void session_init(struct client *client)
{
    client->session.orphans = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    pthread_cond_init(&client->session.opened, NULL);
    credit_init(client);
    losses_init(&client->losses);
}

void session_free(struct client *client)
{
    losses_free(&client->losses);
    credit_free(client);
    g_hash_table_destroy(client->session.orphans);
}

uint64_t session_trust_ms(const struct client *client)
{
    uint64_t now = clock_ms(), until = client->session.valid_until_ms;
    return now < until ? until - now : 0;
}

int session_await(struct client *client, const struct caller *caller)
{
    uint64_t checked_ms = 0;
    int code = 0;
    while (code == 0 && !client->session.id)
        code = client->session.refusal
                   ? client->session.refusal
                   : caller_wait(caller, &client->session.opened, &client->mutex, &checked_ms);
    return code;
}

int session_call(struct client *client, const struct caller *caller, const struct master_call *call)
{
    struct error error;
    client->counters.master_requests++;
    pthread_mutex_unlock(&client->mutex);
    int code = master_link_call(client->link, call, caller, &error);
    if (code < 0)
        log_write(code == -ESTALE || code == -EINTR ? LOG_LEVEL_DEBUG : LOG_LEVEL_WARNING, "%s: %s",
                  call->route->path, error.message);
    client_enter(client);
    return code;
}

bool session_notice_end(struct client *client, uint64_t id, int code)
{
    struct session *session = &client->session;
    if (code != -E_SESSION_ENDED && code != -E_SESSION_UNKNOWN)
        return false;
    if (id != session->id)
        return true;
    if (!atomic_load(&client->stopping))
        log_warning("session %016" PRIx64 " has ended; its locks and leases are gone", id);
    session->lost_id = id;
    session->id = 0;
    session->valid_until_ms = 0;
    recall_everything(client);
    credit_end_session(client);
    locks_lose_all(client);
    uploads_break_all(client);
    changes_restart(client);
    behind_hurry(client);
    return true;
}

/* Names and attributes expire in the outer cache by themselves. Bytes do not. */
void session_tick(struct client *client)
{
    struct session *session = &client->session;
    if (session_trust_ms(client)) {
        jobs_tick_at(client, session->valid_until_ms);
    } else if (!session->overdue) {
        session->overdue = true;
        if (client->hooks.outer)
            client->hooks.outer->distrust(client->hooks.outer->context, 0);
    }
}

static void renew(struct client *client, uint64_t sent_ms, uint64_t timeout_ms)
{
    struct session *session = &client->session;
    session->timeout_ms = timeout_ms;
    session->valid_until_ms = sent_ms + timeout_ms - timeout_ms / DRIFT_SHARE;
    session->overdue = false;
    jobs_tick_at(client, session->valid_until_ms);
}

static void enter_term(struct client *client, uint64_t term)
{
    client->session.term = term;
    client->session.leaving_term = false;
    client->session.received = 0;
    g_hash_table_remove_all(client->session.orphans); /* the master asks again */
    recalls_restart(client);
    locks_wake(client, 0);
}

static bool is_refusal(int code)
{
    return code == -E_BAD_TOKEN || code == -E_WRONG_CLUSTER;
}

static int open_session(struct client *client, const struct caller *caller, struct error *error)
{
    struct session *session = &client->session;
    SCOPED_ARENA(arena);
    struct session_request request = {.session = random_id(),
                                      .protocol = PROTOCOL_VERSION,
                                      .host = g_get_host_name(),
                                      .mountpoint = client->settings.mountpoint,
                                      .writebehind = client->settings.writebehind,
                                      .credit = true,
                                      .first_credit = !client->settings.brief};
    struct session_reply reply;
    struct master_call call = {route_session_open(), &request, &reply, &arena, 0};
    uint64_t sent_ms = clock_ms();
    pthread_mutex_unlock(&client->mutex);
    int code = master_link_call(client->link, &call, caller, error);
    client_enter(client);
    session->refusal = is_refusal(code) ? code : 0;
    pthread_cond_broadcast(&session->opened);
    if (code < 0)
        return code;
    if (session->cluster && reply.cluster != session->cluster) {
        session->refusal = -E_WRONG_CLUSTER;
        session->lost_id = request.session;
        return error_set(error, -E_WRONG_CLUSTER,
                         "the master now serves cluster %016" PRIx64
                         ", but this mount belongs to %016" PRIx64,
                         reply.cluster, session->cluster);
    }
    session->id = request.session;
    session->cluster = reply.cluster;
    session->chunk_capacity = reply.chunk_capacity;
    grants_take_all(client, &reply.grant);
    session->warrant = reply.warrant ? *reply.warrant : (struct warrant){0};
    renew(client, sent_ms, reply.timeout_ms);
    enter_term(client, reply.term);
    credit_open_session(client, reply.credit);
    return 0;
}

/* Best effort: a session that is not closed lapses. */
static void close_session(struct client *client, uint64_t id)
{
    SCOPED_ARENA(arena);
    struct nothing reply;
    struct master_call call = {route_session_close(), &(struct session_request){.session = id},
                               &reply, &arena, 0};
    struct caller caller = {.deadline_ms = clock_ms() + CLOSE_WAIT_MS};
    struct error error;
    pthread_mutex_unlock(&client->mutex);
    if (master_link_try(client->link, &call, &caller, &error) < 0)
        log_debug("closing session %016" PRIx64 ": %s", id, error.message);
    client_enter(client);
}

static int replace_session(struct client *client, struct error *error)
{
    struct session *session = &client->session;
    /* The master takes the close, or the new session, as our word that the cache is empty. */
    int code = recalls_await_everything(client, &client->background);
    if (code < 0)
        return error_set(error, code, "the mount is ending");
    if (session->lost_id)
        close_session(client, session->lost_id);
    session->lost_id = 0;
    code = open_session(client, &client->background, error);
    if (code == 0)
        log_info("opened session %016" PRIx64, session->id);
    return code;
}

/* Leaving an orphan out of a poll lets the master destroy it, so from then on it cannot be opened.
 */
static void list_held_orphans(struct client *client, struct poll_request *request,
                              struct arena *arena)
{
    const struct outer_cache *outer = client->hooks.outer;
    GHashTableIter orphans;
    void *key;
    g_hash_table_iter_init(&orphans, client->session.orphans);
    while (g_hash_table_iter_next(&orphans, &key, NULL)) {
        uint64_t ino = *(uint64_t *)key;
        struct node *node = node_find(client, ino);
        if ((node && node->file) || (outer && !outer->abandon(outer->context, ino)))
            *ARENA_PUSH(arena, request->held) = ino;
        else
            g_hash_table_iter_remove(&orphans);
    }
}

static void take_events(struct client *client, const struct poll_reply *reply)
{
    struct session *session = &client->session;
    bool removing = false;
    for (size_t i = 0; i < reply->events_count; i++)
        removing |= (reply->events[i].recall & (LEASE_NAME | LEASE_EXCLUSIVE)) == LEASE_NAME;
    for (size_t i = 0; i < reply->events_count; i++) {
        const struct event *event = &reply->events[i];
        if (event->stamp <= session->received)
            continue;
        session->received = event->stamp;
        if (event->recall)
            recall_take(client, event);
        if (removing && (event->recall & (LEASE_READ | LEASE_NAME)) == LEASE_READ)
            recall_anticipate(client, event->ino);
        if (event->credit)
            credit_take_recall(client, event->ino);
        if (event->unlocked)
            locks_wake(client, event->ino);
        if (event->orphan) {
            recall_note_orphan(client, event->ino);
            g_hash_table_add(session->orphans, g_memdup2(&event->ino, sizeof event->ino));
        }
    }
    recalls_advance(client);
}

/* Polling with the new term tells the master that nothing of the old one is left here. Until that
 * is so, polls with the old term keep the session alive. */
static void leave_term(struct client *client, uint64_t id, uint64_t term)
{
    struct caller patience = client->background;
    patience.deadline_ms = clock_ms() + client->session.timeout_ms / 4;
    if (!client->session.leaving_term)
        recall_everything(client);
    client->session.leaving_term = true;
    if (behind_drain(client, &patience) == 0 && recalls_await_everything(client, &patience) == 0 &&
        client->session.id == id)
        enter_term(client, term);
}

static int poll_once(struct client *client, uint64_t *declined, struct error *error)
{
    struct session *session = &client->session;
    SCOPED_ARENA(arena);
    struct poll_request request = {.session = session->id,
                                   .term = session->term,
                                   .events = true,
                                   .grant = grants_want_renewal(client),
                                   .received = session->received};
    list_held_orphans(client, &request, &arena);
    recalls_take_releases(client, &request, &arena);
    if (session_trust_ms(client) > session->timeout_ms / 2)
        request.wait_ms = session->timeout_ms / 4;
    if (request.held_count)
        request.wait_ms = MIN(request.wait_ms, ORPHAN_POLL_MS);

    struct poll_reply reply;
    struct master_call call = {route_session_poll(), &request, &reply, &arena, request.wait_ms};
    uint64_t sent_ms = clock_ms();
    pthread_mutex_unlock(&client->mutex);
    client_follow_credentials(client, request.session, declined);
    int code = master_link_try(client->link, &call, &client->background, error);
    client_enter(client);

    /* A session ends with its token. */
    code = is_refusal(code) ? -E_SESSION_ENDED : code;
    if (session_notice_end(client, request.session, code) || request.session != session->id)
        return 0;
    if (code < 0) {
        recalls_return_releases(client, &request);
        return code;
    }
    grants_take_all(client, &reply.grant);
    if (reply.term != session->term) {
        leave_term(client, request.session, reply.term);
    } else {
        take_events(client, &reply);
    }
    if (request.session == session->id)
        renew(client, sent_ms, reply.timeout_ms);
    return 0;
}

static void *keep_polling(void *context)
{
    struct client *client = context;
    struct backoff backoff = {0};
    uint64_t declined = 0;
    client_enter(client);
    while (!atomic_load(&client->stopping)) {
        struct error error;
        int refusal = client->session.refusal;
        int code = client->session.id ? poll_once(client, &declined, &error)
                                      : replace_session(client, &error);
        if (code == 0 && backoff.tries)
            log_info("the master answers again");
        if (code == 0 || atomic_load(&client->stopping)) {
            backoff.tries = 0;
            continue;
        }
        if (is_refusal(code) && code != refusal)
            log_error("calls fail until the master accepts this mount's credentials: %s",
                      error.message);
        else if (!backoff.tries)
            log_warning("lost touch with the master: %s", error.message);
        client_pause(client, &backoff, is_refusal(code) ? REFUSED_PAUSE_MS : error.retry_after_ms,
                     &client->background);
    }
    pthread_mutex_unlock(&client->mutex);
    return NULL;
}

int session_start(struct client *client, const struct caller *caller, struct error *error)
{
    int code = open_session(client, caller, error);
    if (code == 0)
        INVARIANT(pthread_create(&client->session.poller, NULL, keep_polling, client) == 0);
    return code;
}

void session_stop(struct client *client)
{
    if (client->session.id)
        close_session(client, client->session.id); /* which also ends the poll */
    pthread_mutex_unlock(&client->mutex);
    pthread_join(client->session.poller, NULL);
    client_enter(client);
}
