#include "fuse/client/session/session.h"

#include <inttypes.h>

#include "fuse/client/core/core.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/session/internal.h"

enum {
    CLOSE_WAIT_MS = 2000
};

struct session *session_new(struct core *core)
{
    struct session *session = g_new0(struct session, 1);
    session->core = core;
    session->record = ledger_next(core->ledger, RECORD_SESSION, &(uint32_t){0});
    if (!session->record)
        session->record = LEDGER_ADD(core->ledger, RECORD_SESSION, struct session_record, 0);
    pthread_cond_init(&session->opened, NULL);
    return session;
}

void session_free(struct session *session)
{
    g_free(session);
}

uint64_t session_id(const struct session *session)
{
    return session->id;
}

uint64_t session_cluster(const struct session *session)
{
    return session->cluster;
}

uint64_t session_term(const struct session *session)
{
    return session->term;
}

uint64_t session_timeout_ms(const struct session *session)
{
    return session->timeout_ms;
}

uint64_t session_lost_from(const struct session *session)
{
    return session->lost_from;
}

int session_refusal(const struct session *session)
{
    return session->refusal;
}

const struct warrant *session_warrant(const struct session *session)
{
    return &session->warrant;
}

bool session_admits_leases(const struct session *session)
{
    return !session->changes.unsettled_below && !session->leaving_term;
}

uint64_t session_trust_ms(const struct session *session)
{
    uint64_t now = clock_ms(), until = session->valid_until_ms;
    return now < until ? until - now : 0;
}

int session_await(struct session *session, const struct caller *caller)
{
    uint64_t checked_ms = 0;
    int code = 0;
    while (code == 0 && !session->id)
        code = session->refusal ? session->refusal
                                : core_wait(session->core, caller, &session->opened, &checked_ms);
    return code;
}

int session_call(struct session *session, const struct caller *caller,
                 const struct master_call *call)
{
    struct error error;
    session->core->counters.master_requests++;
    core_unlock(session->core, caller);
    int code = master_link_call(session->core->link, call, caller, &error);
    if (code < 0)
        log_write(code == -ESTALE || code == -EINTR ? LOG_LEVEL_DEBUG : LOG_LEVEL_WARNING, "%s: %s",
                  call->route->path, error.message);
    core_lock(session->core);
    return code;
}

bool session_notice_end(struct session *session, uint64_t id, int code)
{
    if (code != -E_SESSION_ENDED && code != -E_SESSION_UNKNOWN)
        return false;
    if (id != session->id)
        return true;
    if (!core_is_stopping(session->core))
        log_warning("session %016" PRIx64 " has ended", id);
    session->lost_id = id;
    session->id = 0;
    session->valid_until_ms = 0;
    changes_restart(session);
    session->core->listener.session_ended(session->core->listener.context);
    return true;
}

/* Names and attributes expire in the outer cache by themselves. Bytes do not. */
void session_tick(struct session *session)
{
    if (session_trust_ms(session)) {
        jobs_tick_at(session->core, session->valid_until_ms);
    } else if (!session->overdue) {
        session->overdue = true;
        if (session->core->hooks.outer)
            session->core->hooks.outer->distrust(session->core->hooks.outer->context, 0);
    }
}

void session_renew(struct session *session, uint64_t sent_ms, uint64_t timeout_ms)
{
    session->timeout_ms = timeout_ms;
    session->valid_until_ms = clock_lease_end_ms(sent_ms, timeout_ms);
    session->overdue = false;
    jobs_tick_at(session->core, session->valid_until_ms);
}

void session_enter_term(struct session *session, uint64_t term)
{
    session->record->term = session->term = term;
    session->leaving_term = session->arrived = false;
}

void session_note_arrival(struct session *session)
{
    session->arrived = true;
}

bool session_has_arrived(const struct session *session)
{
    return session->id && session->arrived;
}

bool session_leave_term(struct session *session)
{
    bool first = !session->leaving_term;
    session->leaving_term = true;
    return first;
}

bool session_is_refusal(int code)
{
    return code == -E_BAD_TOKEN || code == -E_WRONG_CLUSTER;
}

int session_ask_to_open(struct session *session, const struct caller *caller, uint64_t id,
                        struct arena *arena, struct session_reply *reply, struct error *error)
{
    struct session_request request = {.session = id,
                                      .resume = session->inherited,
                                      .protocol = PROTOCOL_VERSION,
                                      .host = g_get_host_name(),
                                      .mountpoint = session->core->settings.mountpoint,
                                      .writebehind = session->core->settings.writebehind,
                                      .credit = true,
                                      .first_credit = !session->core->settings.brief,
                                      .previous = session->latest_id};
    struct master_call call = {route_session_open(), &request, reply, arena, 0};
    core_unlock(session->core, caller);
    int code = master_link_call(session->core->link, &call, caller, error);
    core_lock(session->core);
    return code;
}

int session_open(struct session *session, const struct caller *caller, struct arena *arena,
                 struct session_reply *reply, struct error *error)
{
    uint64_t id = random_id(), sent_ms = clock_ms();
    int code = session_ask_to_open(session, caller, id, arena, reply, error);
    session->refusal = session_is_refusal(code) ? code : 0;
    pthread_cond_broadcast(&session->opened);
    if (code < 0)
        return code;
    if (session->cluster && reply->cluster != session->cluster) {
        session->refusal = -E_WRONG_CLUSTER;
        session->lost_id = id;
        return error_set(error, -E_WRONG_CLUSTER,
                         "the master now serves cluster %016" PRIx64
                         ", but this mount belongs to %016" PRIx64,
                         reply->cluster, session->cluster);
    }
    bool rebuilt = session->latest_id && session->opened_position &&
                   reply->position >= session->opened_position + POSITION_LEAP;
    session->lost_from = rebuilt ? MAX(reply->kept_below, session->first_seq) : UINT64_MAX;
    session->first_seq = session->changes.last_seq + 1;
    session->opened_position = reply->position;
    session->id = session->latest_id = id;
    session->cluster = reply->cluster;
    session->record->cluster = session->cluster;
    session->record->first_seq = session->first_seq;
    session->record->opened_position = session->opened_position;
    session->record->id = id;
    session->warrant = reply->warrant ? *reply->warrant : (struct warrant){0};
    session_renew(session, sent_ms, reply->timeout_ms);
    return 0;
}

/* Best effort: a session that is not closed lapses. */
static void close_session(struct session *session, const struct caller *caller, uint64_t id)
{
    SCOPED_ARENA(arena);
    struct nothing reply;
    struct master_call call = {route_session_close(), &(struct session_request){.session = id},
                               &reply, &arena, 0};
    struct caller brief = {.deadline_ms = clock_ms() + CLOSE_WAIT_MS};
    struct error error;
    core_unlock(session->core, caller);
    if (master_link_try(session->core->link, &call, &brief, &error) < 0)
        log_debug("closing session %016" PRIx64 ": %s", id, error.message);
    core_lock(session->core);
}

void session_close(struct session *session, const struct caller *caller)
{
    if (session->id || session->inherited)
        close_session(session, caller, session->latest_id);
}

void session_close_lost(struct session *session, const struct caller *caller)
{
    if (session->lost_id)
        close_session(session, caller, session->lost_id);
    session->lost_id = 0;
}
