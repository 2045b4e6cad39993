/* What others are waiting for a session to do: to release a lease, or to join the term.
 *
 * A session is never renewed past one timeout after its oldest debt began. Every earlier renewal
 * ends before that too. So it either pays or lapses by then, even if it goes on polling, and its
 * mount has stopped trusting its cache in time. The mutex of struct sessions guards all this. */
#pragma once

#include "master/leases/lease_table.h"

struct debt {
    uint64_t since_ms; /* 0 if there is none */
    uint64_t ino;      /* of the lease; 0 for joining the term */
};

/* Someone has been waiting for the recalled bits since then, unless the lease has a debt already.
 */
void debts_add(struct sessions *sessions, struct lease *lease, uint64_t since_ms);
/* A request is being held until sessions have joined the term. */
void debts_await_joins(struct sessions *sessions);
struct debt debts_oldest(struct sessions *sessions, struct session *session);
uint64_t debts_age_ms(struct sessions *sessions, struct session *session); /* 0 without any */
/* For how long the session may be renewed now; 0 if not at all. */
uint64_t debts_allow_ms(struct sessions *sessions, struct session *session);
/* The master could not commit, so neither could the session. If it still polls, it gets a quarter
 * of its time again. */
void debts_reprieve(struct sessions *sessions, struct session *session);
/* For that long the master could not have been paid. */
void debts_defer(struct sessions *sessions, uint64_t stalled_ms);
