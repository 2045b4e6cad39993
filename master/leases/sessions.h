/* What the master knows of sessions beyond its store: their time, their polls and their events.
 * session.def has the protocol. Thread-safe. */
#pragma once

#include "master/store/store.h"

struct poll;
struct sessions;

/* Starts a term with the sessions of the store, which must outlive the result. */
int sessions_load(struct store *store, uint64_t term, struct sessions **sessions,
                  struct error *error);
void sessions_stop(struct sessions *sessions); /* every wait ends, now and later */
void sessions_free(struct sessions *sessions);

/* See budgets.h. 0 is no limit, as at the start. */
void sessions_limit_leases(struct sessions *sessions, uint64_t limit);

/* The committer calls these in commit order, once the operation is durable. */
void sessions_opened(struct sessions *sessions, const struct op_open_session *op);
void sessions_ended(struct sessions *sessions, const struct op_end_session *op);

/* Gives the session its time again, and yields how long that is: see debts.h. */
int sessions_renew(struct sessions *sessions, uint64_t id, uint64_t *timeout_ms,
                   struct error *error);

/* -EINPROGRESS if it waits for events: see polls.h. */
int sessions_poll(struct sessions *sessions, const struct poll_request *request, struct poll *poll,
                  struct arena *arena, struct poll_reply *reply, struct error *error);

/* Stamps the event and sends it, if the session lives. */
void sessions_tell(struct sessions *sessions, uint64_t id, struct event event);

/* Fills in `idle_ms` and `cached`. False unless the session lives. */
bool sessions_describe(struct sessions *sessions, struct session_status *status);

struct session_counts {
    uint64_t sessions, leases;
    uint64_t recalls, spared, overdue; /* in this term */
};
struct session_counts sessions_count(struct sessions *sessions);

/* Time in which the master could not have answered a poll does not count against any session. */
void sessions_extend(struct sessions *sessions, uint64_t stalled_ms);

/* A session whose time is up at `now_ms`, or 0. Nothing renews it from now on: the caller ends it,
 * or else calls sessions_spare. */
uint64_t sessions_take_lapsed(struct sessions *sessions, uint64_t now_ms);
void sessions_spare(struct sessions *sessions, uint64_t id);

/* A count that rises whenever something that a request waits for may have happened; and a wait
 * until it has risen past `seen`, which is false once the master stops. */
uint64_t sessions_progress(struct sessions *sessions);
bool sessions_await_progress(struct sessions *sessions, uint64_t seen);

/* Sleeps until `until_ms` or, with `for_cleanup`, until there may be orphans to reap or
 * reservations to end. False once the master stops. */
bool sessions_rest(struct sessions *sessions, uint64_t until_ms, bool for_cleanup);
