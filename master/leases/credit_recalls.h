/* Asking sessions for their credit back, and waiting for it. credit.def has the rules. Thread-safe.
 */
#pragma once

#include "master/leases/sessions.h"

/* The accounts that one request is waiting for. While it lasts, nothing is granted in them ahead of
 * need; and nothing at all in one that it redraws. Zero it first. One thread at a time. */
struct credit_claim {
    GList link;
    GArray *conflicts; /* struct credit_conflict; NULL if it claims nothing */
    uint64_t news;     /* how much of that it has seen */
};

/* Sends the recall, unless it has been sent. False if the session is overdue with it. */
bool credit_recall(struct sessions *sessions, uint64_t session, uint64_t account);
/* Once it is durable that the session has released the accounts, or, with none, that it is over. */
void credit_recalls_answered(struct sessions *sessions, uint64_t session, const uint64_t *accounts,
                             size_t count);

/* Replaces what it claims. `conflicts` may be NULL, for a request that only waits. */
void credit_claim_make(struct sessions *sessions, struct credit_claim *claim,
                       const GArray *conflicts);
void credit_claim_drop(struct sessions *sessions, struct credit_claim *claim);
/* Waits for a release or the end of a claim. False if the master is stopping. */
bool credit_claim_wait(struct sessions *sessions, struct credit_claim *claim, uint64_t until_ms);

/* Adds every claimed account to `contested`. */
void credit_claims_list(struct sessions *sessions, struct arena *arena, struct credit_terms *terms);
bool credit_claims_redraw(struct sessions *sessions, uint64_t account);
