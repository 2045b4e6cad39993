/* The mount's session: its id and term, how long its leases can be trusted, and calls to the
 * master. This part also owns the request ids of change.h. The poller of the top folder opens and
 * renews the session; every other part only asks about it. */
#pragma once

#include "fuse/client/core/core.h"

struct session;

struct session *session_new(struct core *core);
void session_free(struct session *session);
void session_tick(struct session *session);

uint64_t session_id(const struct session *session); /* 0 between losing one and opening the next */
uint64_t session_cluster(const struct session *session);
uint64_t session_term(const struct session *session); /* that our leases belong to */
uint64_t session_timeout_ms(const struct session *session);
const struct warrant *session_warrant(const struct session *session);
/* Once a session has been opened: the first seq that a rebuilt store may have lost, or UINT64_MAX.
 */
uint64_t session_lost_from(const struct session *session);
/* Why there can be no session for now; else 0. */
int session_refusal(const struct session *session);
bool session_is_refusal(int code);
/* False while a term is being left, or an operation that was given up may still be applied. */
bool session_admits_leases(const struct session *session);

/* Until then, only the poller may poll: see `arrival` in session.def. */
bool session_has_arrived(const struct session *session);

/* How much longer leases can be trusted; 0 if they cannot. */
uint64_t session_trust_ms(const struct session *session);

/* Waits until there is a session, or fails with its `refusal`. */
int session_await(struct session *session, const struct caller *caller);

/* One request to the master, repeated until it is answered. */
int session_call(struct session *session, const struct caller *caller,
                 const struct master_call *call);

/* True if `code` says that the session `id` is over, and then also tells the listener. */
bool session_notice_end(struct session *session, uint64_t id, int code);

/* For the poller. */

/* session_enter_term must follow before the mutex is dropped. */
int session_open(struct session *session, const struct caller *caller, struct arena *arena,
                 struct session_reply *reply, struct error *error);
/* A request that was sent at `sent_ms` has been answered. */
void session_renew(struct session *session, uint64_t sent_ms, uint64_t timeout_ms);
bool session_leave_term(struct session *session); /* false if it is being left already */
void session_enter_term(struct session *session, uint64_t term);
void session_note_arrival(struct session *session);
/* These two try for a short time, even if `caller` has gone. */
void session_close(struct session *session, const struct caller *caller);
void session_close_lost(struct session *session, const struct caller *caller);

/* Called without the mutex. If the credentials file holds a new token with the same rights, passes
 * the session `id` to it and goes on with that. `*declined` starts at 0, and keeps it from asking
 * twice about one token. */
void session_follow_credentials(struct session *session, const struct caller *caller, uint64_t id,
                                uint64_t *declined);
