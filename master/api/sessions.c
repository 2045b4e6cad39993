/* The routes that open, keep and end sessions. */
#include "master/leases/sessions.h"

#include <inttypes.h>
#include <string.h>

#include "common/auth/warrant.h"
#include "common/base/log.h"
#include "common/wire/slice.h"
#include "master/api/api.h"
#include "master/api/read_grants.h"
#include "master/leases/polls.h"

enum {
    LABEL_LENGTH_MAX = 4096
};

/* The first request of the session that the store may not have. */
static uint64_t find_first_unknown(struct store *store, uint64_t session)
{
    SCOPED_ARENA(arena);
    struct txn *txn;
    struct session_row row;
    if (session == 0 || store_begin_read(store, &txn, NULL) < 0)
        return 0;
    store_get(txn, TABLE_SESSIONS, KEY(session), &arena, &row);
    uint64_t seq = row.floor;
    while (store_get(txn, TABLE_RESULTS, KEY(session, seq), NULL, NULL))
        seq++;
    store_end(txn, NULL);
    return seq;
}

int api_session_open(struct http_exchange *exchange, const void *request_in, void *reply_out)
{
    const struct api *api = exchange->context;
    const struct session_request *request = request_in;
    if (request->protocol != PROTOCOL_VERSION)
        return error_set(exchange->error, -EPROTO, "protocol: the master speaks version %d, not %u",
                         PROTOCOL_VERSION, request->protocol);
    if (request->session == 0)
        return error_set(exchange->error, -EINVAL, "session: the id must not be 0");
    if (strlen(request->host) > LABEL_LENGTH_MAX || strlen(request->mountpoint) > LABEL_LENGTH_MAX)
        return error_set(exchange->error, -EINVAL, "host and mountpoint have at most %d bytes",
                         LABEL_LENGTH_MAX);

    struct op_open_session open = {
        .session = request->session,
        .host = request->host[0] != '\0' || !exchange->peer ? request->host : exchange->peer,
        .mountpoint = request->mountpoint,
        .writebehind = request->writebehind && exchange->principal->role != ROLE_READ,
        .timeout_ms = api->session_timeout_ms,
        .token = exchange->principal->token,
        .warrant = warrant_of(exchange->principal, exchange->arena),
        .credit = request->credit && exchange->principal->role != ROLE_READ,
        .first_credit = request->first_credit,
        .resume = request->resume,
    };
    struct result opened;
    int code = api_check_owner(exchange, open.session);
    if (code == 0 && !metalog_has_begun(api->metalog))
        code = metalog_check_begun(api->metalog, cluster_awaits_servers(api->cluster),
                                   exchange->error);
    if (code == 0)
        code = committer_apply(api->committer, &(struct op){.open_session = &open}, exchange->arena,
                               &opened, exchange->error);
    if (code < 0)
        return code;
    members_note_address(api->members, open.session, exchange->peer);
    /* A recovered master waits for the caches of the sessions that it knows, and no others. */
    metalog_hurry(api->metalog, journal_changed_position(api->journal));
    log_info("session %016" PRIx64 " %s by %s:%s with token %016" PRIx64, open.session,
             open.resume ? "resumed" : "opened", open.host, open.mountpoint, open.token);
    struct session_reply *reply = reply_out;
    *reply = (struct session_reply){
        .cluster = api->cluster_id,
        .term = api->term,
        .warrant = open.warrant,
        .credit = opened.credit,
        .chunk_capacity = api->chunk_size / SLICE_SIZE * SLICE_PAYLOAD,
        .grant = grants_for_session(exchange),
        .position = journal_position(api->journal),
        .kept_below = find_first_unknown(api->store, request->previous),
    };
    return sessions_renew(api->sessions, open.session, &reply->timeout_ms, exchange->error);
}

static int end_session(struct http_exchange *exchange, const struct session_request *request,
                       bool evicted)
{
    const struct api *api = exchange->context;
    const struct op op = {.end_session =
                              &(struct op_end_session){request->session, .evicted = evicted}};
    int code = committer_apply(api->committer, &op, exchange->arena, NULL, exchange->error);
    if (code < 0)
        return code;
    /* Or a recovered master would wait for it to lapse. */
    metalog_nudge(api->metalog);
    log_info("session %016" PRIx64 " %s", request->session, evicted ? "evicted" : "closed");
    return 0;
}

int api_session_close(struct http_exchange *exchange, const void *request, void *reply)
{
    (void)reply;
    int code = api_check_owner(exchange, ((const struct session_request *)request)->session);
    return code < 0 ? code : end_session(exchange, request, false);
}

int api_session_evict(struct http_exchange *exchange, const void *request, void *reply)
{
    (void)reply;
    return end_session(exchange, request, true);
}

static void release_poll(struct http_exchange *exchange)
{
    polls_leave(((const struct api *)exchange->context)->sessions, exchange->state);
}

static int begin_poll(struct http_exchange *exchange, const struct poll_request *request,
                      struct poll_reply *reply)
{
    const struct api *api = exchange->context;
    struct poll *poll = exchange->state = ARENA_NEW(exchange->arena, struct poll, 1);
    poll->waker = exchange->waker;
    int code = api_check_owner(exchange, request->session);
    if (code == 0 && request->term != api->term)
        members_note_address(api->members, request->session, exchange->peer);
    if (code == 0)
        code = sessions_poll(api->sessions, request, poll, exchange->arena, reply, exchange->error);
    if (code == -EINPROGRESS)
        exchange->release = release_poll;
    return code;
}

int api_session_poll(struct http_exchange *exchange, const void *request_in, void *reply_out)
{
    const struct api *api = exchange->context;
    const struct poll_request *request = request_in;
    struct poll_reply *reply = reply_out;
    int code = exchange->state ? polls_resume(api->sessions, exchange->state, exchange->arena,
                                              reply, exchange->error)
                               : begin_poll(exchange, request, reply);
    if (code == -EINPROGRESS)
        return http_exchange_park(exchange, ((const struct poll *)exchange->state)->until_ms);
    if (code == 0 && request->events && (request->grant || request->term != reply->term))
        reply->grant = grants_for_session(exchange);
    return code;
}
