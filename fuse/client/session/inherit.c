#include "fuse/client/session/inherit.h"

#include "fuse/client/session/internal.h"

enum {
    FATES_AT_ONCE = 512,
    /* Ids go into memos and records just before they are counted. No request has this many. */
    UNCOUNTED_IDS = 1 << 16,
};

uint64_t session_inherit(struct session *session, const struct warrant *warrant)
{
    struct session_record *record = session->record;
    record->last_seq += UNCOUNTED_IDS;
    session->inherited = true;
    session->warrant = *warrant;
    session->latest_id = record->id;
    session->cluster = record->cluster;
    session->first_seq = record->first_seq;
    session->opened_position = record->opened_position;
    session->changes.last_seq = record->last_seq;
    session->lost_from = UINT64_MAX;
    session->overdue = true; /* whoever inherits tells the outer cache */
    return record->term;
}

bool session_is_inherited(const struct session *session)
{
    return session->inherited;
}

uint64_t session_last_seq(const struct session *session)
{
    return session->changes.last_seq;
}

uint64_t session_losses(const struct session *session)
{
    return session->record->losses;
}

/* Each id is sent again with an operation that cannot succeed. The first result for an id is the
 * one that counts, so either the predecessor's comes back, or ours keeps it from being applied. */
static int ask(struct session *session, const struct caller *caller, struct fate *fates,
               size_t count)
{
    SCOPED_ARENA(arena);
    struct change_request request = {.session = fates[0].id.session, .quiet = true};
    struct op_unlink futile = {.name = "."};
    struct change_reply reply;
    for (size_t i = 0; i < count; i++)
        *ARENA_PUSH(&arena, request.ops) = (struct op){fates[i].id.seq, .unlink = &futile};
    int code = session_call(session, caller,
                            &(struct master_call){route_change(), &request, &reply, &arena, 0});
    for (size_t i = 0; i < count; i++) {
        const struct result *result =
            code == 0 && i < reply.results_count ? &reply.results[i] : NULL;
        if (!result || result->error == -ECANCELED || result->error == -E_SESSION_UNKNOWN)
            fates[i].outcome = FATE_UNKNOWN;
        else if (result->error < 0)
            fates[i].outcome = FATE_NEVER;
        else
            fates[i] = (struct fate){fates[i].id, FATE_APPLIED, result->number, result->other};
    }
    return code < 0 ? caller_check(caller) : 0;
}

int session_learn_fates(struct session *session, const struct caller *caller, struct fate *fates,
                        size_t count)
{
    int code = 0;
    for (size_t from = 0, to; code == 0 && from < count; from = to) {
        to = from + 1;
        while (to < MIN(count, from + FATES_AT_ONCE) &&
               fates[to].id.session == fates[from].id.session)
            to++;
        code = ask(session, caller, fates + from, to - from);
    }
    return code;
}

/* No lease could be trusted before this, since a session's own changes recall none. */
static int raise_floor(struct session *session, const struct caller *caller, struct arena *arena,
                       struct error *error)
{
    struct change_request request = {session->latest_id, .floor = session->changes.last_seq + 1};
    struct master_call call = {route_change(), &request, &(struct change_reply){0}, arena, 0};
    core_unlock(session->core, caller);
    int code = master_link_call(session->core->link, &call, caller, error);
    core_lock(session->core);
    return code;
}

int session_resume(struct session *session, const struct caller *caller, struct arena *arena,
                   struct session_reply *reply, struct error *error)
{
    uint64_t id = session->latest_id, sent_ms = clock_ms();
    int code = raise_floor(session, caller, arena, error);
    if (code == 0)
        code = session_ask_to_open(session, caller, id, arena, reply, error);
    /* A session ends with its token. */
    bool over = code == -E_SESSION_ENDED || code == -E_SESSION_UNKNOWN || session_is_refusal(code);
    if (code < 0 && !over)
        return code;
    session->inherited = false;
    session->id = id;
    if (over || reply->cluster != session->cluster) {
        session_notice_end(session, id, -E_SESSION_ENDED);
        return -E_SESSION_ENDED;
    }
    session->warrant = reply->warrant ? *reply->warrant : (struct warrant){0};
    session_renew(session, sent_ms, reply->timeout_ms);
    pthread_cond_broadcast(&session->opened);
    return 0;
}
