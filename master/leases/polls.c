#include "master/leases/polls.h"

#include "common/env/clock.h"
#include "master/leases/private.h"

enum {
    POLL_EVENTS_MAX = 4096
};

void session_wake(struct session *session)
{
    if (session->poll)
        waker_wake(session->poll->waker);
}

void session_send(struct session *session, const struct event *event)
{
    g_array_append_vals(session->events, event, 1);
    if (session->events->len == 1)
        session_wake(session);
}

/* False if the poll has to wait. */
static bool answer(struct sessions *sessions, struct session *session, const struct poll *poll,
                   struct arena *arena, struct poll_reply *reply)
{
    if (session->events->len == 0 && session->poll == poll && !sessions->stopped &&
        clock_ms() < poll->until_ms)
        return false;
    if (session->poll == poll)
        session->poll = NULL;
    reply->events_count = MIN(session->events->len, POLL_EVENTS_MAX);
    if (reply->events_count > 0)
        reply->events =
            arena_copy(arena, session->events->data, reply->events_count * sizeof(struct event));
    if (reply->events_count > 0 && !session->offered_ms)
        session->offered_ms = clock_ms();
    return true;
}

bool polls_begin(struct sessions *sessions, struct session *session, struct poll *poll,
                 uint64_t wait_ms, struct arena *arena, struct poll_reply *reply)
{
    poll->until_ms = clock_ms() + MIN(wait_ms, session->timeout_ms / 3);
    poll->session = session->id;
    poll->reply = *reply;
    session_wake(session);
    session->poll = poll;
    return answer(sessions, session, poll, arena, reply);
}

int polls_resume(struct sessions *sessions, struct poll *poll, struct arena *arena,
                 struct poll_reply *reply, struct error *error)
{
    *reply = poll->reply;
    pthread_mutex_lock(&sessions->mutex);
    struct session *session = session_find(sessions, poll->session);
    bool lives = session && !session->ended;
    int code = lives && !answer(sessions, session, poll, arena, reply) ? -EINPROGRESS : 0;
    pthread_mutex_unlock(&sessions->mutex);
    return lives ? code : sessions_refuse(sessions, poll->session, error);
}

void polls_leave(struct sessions *sessions, struct poll *poll)
{
    pthread_mutex_lock(&sessions->mutex);
    struct session *session = session_find(sessions, poll->session);
    if (session && session->poll == poll)
        session->poll = NULL;
    pthread_mutex_unlock(&sessions->mutex);
}
