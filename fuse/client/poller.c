#include "fuse/client/poller.h"

#include <inttypes.h>

#include "common/env/thread.h"
#include "fuse/client/chunks/grant.h"
#include "fuse/client/core/core.h"
#include "fuse/client/internal.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/meta/pending.h"
#include "fuse/client/meta/recall.h"
#include "fuse/client/session/inherit.h"
#include "fuse/client/session/session.h"
#include "fuse/client/write/file.h"
#include "fuse/client/write/stall.h"
#include "fuse/client/write/writer.h"

enum {
    REFUSED_PAUSE_MS = 1000,
    ORPHAN_POLL_MS = 1000, /* so that the master hears soon after an orphan's last close */
    TROUBLE_POLL_MS = 1000,
};

void poller_init(struct poller *poller)
{
    poller->orphans = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
}

void poller_free(struct poller *poller)
{
    g_hash_table_destroy(poller->orphans);
}

static void enter_term(struct client *client, uint64_t term)
{
    session_enter_term(client->session, term);
    client->poller.received = 0;
    g_hash_table_remove_all(client->poller.orphans); /* the master asks again */
    recalls_restart(client->meta);
    locks_wake(client->locks, 0, 0);
}

static int open_session(struct client *client, const struct caller *caller, struct error *error)
{
    SCOPED_ARENA(arena);
    struct session_reply reply;
    int code = session_open(client->session, caller, &arena, &reply, error);
    if (code < 0)
        return code;
    grant_take_all(client->chunks, &reply.grant);
    client->poller.owed_ms = 0;
    enter_term(client, reply.term);
    writer_open_session(client->writer, &reply);
    const struct outer_cache *outer = client->core->hooks.outer;
    if (outer && session_lost_from(client->session) != UINT64_MAX)
        outer->revive(outer->context);
    return 0;
}

/* It stays in the predecessor's term, until a poll says otherwise. */
static int resume_session(struct client *client, const struct caller *caller, struct error *error)
{
    SCOPED_ARENA(arena);
    struct session_reply reply;
    int code = inheritance_settle(client, caller);
    if (code < 0)
        return error_set(error, code, "the mount is ending");
    code = session_resume(client->session, caller, &arena, &reply, error);
    if (code < 0)
        return code == -E_SESSION_ENDED ? 0 : code;
    grant_take_all(client->chunks, &reply.grant);
    writer_open_session(client->writer, &reply);
    return 0;
}

static int replace_session(struct client *client, const struct caller *caller, struct error *error)
{
    if (session_is_inherited(client->session))
        return resume_session(client, caller, error);
    /* The master takes the close, or the new session, as our word that the cache is empty. */
    int code = recalls_await_everything(client->meta, caller);
    if (code < 0)
        return error_set(error, code, "the mount is ending");
    session_close_lost(client->session, caller);
    code = open_session(client, caller, error);
    if (code == 0)
        log_info("opened session %016" PRIx64, session_id(client->session));
    return code;
}

/* Leaving an orphan out of a poll lets the master destroy it, so from then on it cannot be opened.
 */
static void list_held_orphans(struct client *client, struct poll_request *request,
                              struct arena *arena)
{
    const struct outer_cache *outer = client->core->hooks.outer;
    GHashTableIter orphans;
    void *key;
    g_hash_table_iter_init(&orphans, client->poller.orphans);
    while (g_hash_table_iter_next(&orphans, &key, NULL)) {
        uint64_t ino = *(uint64_t *)key;
        if (file_of(client->writer, node_find(client->meta, ino)) ||
            (outer && !outer->abandon(outer->context, ino)))
            *ARENA_PUSH(arena, request->held) = ino;
        else
            g_hash_table_iter_remove(&orphans);
    }
}

static void take_events(struct client *client, const struct caller *caller,
                        const struct poll_reply *reply)
{
    bool removing = false;
    for (size_t i = 0; i < reply->events_count; i++)
        removing |= (reply->events[i].recall & (LEASE_NAME | LEASE_EXCLUSIVE)) == LEASE_NAME;
    for (size_t i = 0; i < reply->events_count; i++) {
        const struct event *event = &reply->events[i];
        if (event->stamp <= client->poller.received)
            continue;
        client->poller.received = event->stamp;
        if (event->recall && !locks_take_recall(client->locks, event) &&
            !writer_take_recall(client->writer, event))
            recall_take(client->meta, event);
        if (removing && (event->recall & (LEASE_READ | LEASE_NAME)) == LEASE_READ)
            recall_anticipate(client->meta, event->ino);
        if (event->recall == LEASE_EXCLUSIVE)
            recall_share_files(client->meta, event->ino);
        if (event->credit)
            writer_recall_credit(client->writer, event->ino);
        if (event->unlocked)
            locks_wake(client->locks, event->ino, event->waiter);
        if (event->grown)
            locks_note_growth(client->locks, event->waiter);
        if (event->orphan) {
            recall_note_orphan(client->meta, event->ino);
            g_hash_table_add(client->poller.orphans, g_memdup2(&event->ino, sizeof event->ino));
        }
    }
    recalls_advance(client->meta, caller);
}

/* Polling with the new term tells the master that nothing of the old one is left here, but what the
 * poll reclaims. Until that is so, polls with the old term keep the session alive. */
static void leave_term(struct client *client, const struct caller *caller, uint64_t id,
                       const struct poll_reply *reply)
{
    struct caller patience = *caller;
    patience.deadline_ms = clock_ms() + session_timeout_ms(client->session) / 4;
    if (session_leave_term(client->session))
        recall_everything(client->meta);
    pending_hurry(client->meta);
    if ((reply->reclaims || pending_drain(client->meta, &patience) == 0) &&
        recalls_await_everything(client->meta, &patience) == 0 && session_id(client->session) == id)
        enter_term(client, reply->term);
}

static struct poll_request build_poll(struct client *client, struct arena *arena)
{
    struct poll_request request = {.session = session_id(client->session),
                                   .term = session_term(client->session),
                                   .events = true,
                                   .grant = grant_wants_renewal(client->chunks),
                                   .received = client->poller.received,
                                   .spares = true,
                                   .stalled_ms = stall_age_ms(client->writer)};
    list_held_orphans(client, &request, arena);
    recalls_take_releases(client->meta, &request, arena);
    if (!session_has_arrived(client->session)) {
        request.arrival = ARENA_NEW(arena, struct arrival, 1);
        nodes_declare(client->meta, request.arrival, arena);
        request.arrival->owed_ms = request.arrival->queued_count ? client->poller.owed_ms : 0;
        if (request.arrival->owed_ms)
            session_renew(client->session, 0, 0);
    } else if (session_trust_ms(client->session) > session_timeout_ms(client->session) / 2) {
        request.wait_ms = session_timeout_ms(client->session) / 4;
    }
    if (request.held_count)
        request.wait_ms = MIN(request.wait_ms, ORPHAN_POLL_MS);
    if (request.stalled_ms || client->poller.owed_ms)
        request.wait_ms = MIN(request.wait_ms, TROUBLE_POLL_MS);
    return request;
}

static int poll_once(struct client *client, const struct caller *caller, uint64_t *declined,
                     struct error *error)
{
    SCOPED_ARENA(arena);
    struct poll_request request = build_poll(client, &arena);
    struct poll_reply reply;
    struct master_call call = {route_session_poll(), &request, &reply, &arena, request.wait_ms};
    uint64_t sent_ms = clock_ms();
    core_unlock(client->core, caller);
    session_follow_credentials(client->session, caller, request.session, declined);
    int code = master_link_try(client->core->link, &call, caller, error);
    core_lock(client->core);

    /* A session ends with its token. */
    code = session_is_refusal(code) ? -E_SESSION_ENDED : code;
    if (session_notice_end(client->session, request.session, code) ||
        request.session != session_id(client->session))
        return 0;
    if (code < 0) {
        recalls_return_releases(client->meta, &request);
        return code;
    }
    grant_take_all(client->chunks, &reply.grant);
    if (reply.term != session_term(client->session)) {
        leave_term(client, caller, request.session, &reply);
    } else {
        session_note_arrival(client->session);
        client->poller.owed_ms = reply.owed_ms;
        take_events(client, caller, &reply);
    }
    if (request.session == session_id(client->session))
        session_renew(client->session, sent_ms, reply.timeout_ms);
    return 0;
}

static void *keep_polling(void *context)
{
    struct client *client = context;
    const struct caller *caller = core_background(client->core);
    struct backoff backoff = {0};
    uint64_t declined = 0;
    core_lock(client->core);
    while (!core_is_stopping(client->core)) {
        struct error error;
        int refusal = session_refusal(client->session);
        int code = session_id(client->session) ? poll_once(client, caller, &declined, &error)
                                               : replace_session(client, caller, &error);
        if (code == 0 && backoff.tries)
            log_info("the master answers again");
        if (code == 0 || core_is_stopping(client->core)) {
            backoff.tries = 0;
            continue;
        }
        if (session_is_refusal(code) && code != refusal)
            log_error("calls fail until the master accepts this mount's credentials: %s",
                      error.message);
        else if (!backoff.tries)
            log_warning("lost touch with the master: %s", error.message);
        core_pause(client->core, caller, &backoff,
                   session_is_refusal(code) ? REFUSED_PAUSE_MS : error.retry_after_ms);
    }
    core_leave(client->core);
    return NULL;
}

int poller_start(struct client *client, const struct caller *caller, struct error *error)
{
    int code = session_is_inherited(client->session) ? 0 : open_session(client, caller, error);
    if (code == 0)
        thread_start(&client->poller.thread, keep_polling, client);
    return code;
}

void poller_stop(struct client *client, const struct caller *caller)
{
    session_close(client->session, caller); /* which also ends the poll */
    core_unlock(client->core, caller);
    pthread_join(client->poller.thread, NULL);
    core_lock(client->core);
}
