/* The mount's credit: room that the master has set aside for it, in the cluster and in each quota.
 * common/messages/credit.def has the rules.
 *
 * A write pays before its bytes are accepted, and the payment stays with them until they are
 * committed. Credit is renewed by an operation that is piggybacked on a commit or a create, so
 * `write` asks the master only when room is short. */
#pragma once

#include "common/env/caller.h"
#include "common/wire/messages.h"

struct writer;
struct node;

struct credits {
    bool used;  /* the master gives this session credit */
    bool known; /* not while a successor serves calls, and has yet to resume the session */
    GHashTable *accounts;      /* by number; none is ever removed */
    GHashTable *quotas;        /* attr.quota to the accounts that it stands for */
    struct credit_terms terms; /* of the latest grant */
    uint64_t terms_as_of;
    bool renewing, releasing;
    /* A spell lasts from a payment until the mount next has no credit in the cluster's account. No
     * file becomes immutable or append-only during one: see master/state/protection.c. */
    uint64_t spell;
    bool spell_over;
    pthread_cond_t released;
};

/* Zeroed, it holds nothing. It ends in credit_refund or credit_settle. */
struct payment {
    struct account_grant *parts; /* the cluster's first */
    size_t parts_count;
};

enum {
    CREDIT_OVER_QUOTA = 1
};

void credit_init(struct writer *writer);
void credit_free(struct writer *writer);
void credit_open_session(struct writer *writer, const struct credit_grant *grant); /* or NULL */
int credit_await_terms(struct writer *writer, const struct caller *caller); /* until `known` */
void credit_end_session(struct writer *writer);

/* Pays for `length` bytes at `offset` of the file, which must be pinned. -ENOSPC if the cluster
 * lacks room. CREDIT_OVER_QUOTA if a quota does: only the cluster is paid then. `inside` says that
 * the bytes probably add nothing to the file, so that a quota which was full need not be asked
 * again.
 */
int credit_pay(struct writer *writer, const struct caller *caller, const struct node *node,
               uint64_t offset, size_t length, bool inside, struct payment *payment);
/* Moves what it costs that a buffer of the file grew from `before` to `after` bytes. */
void credit_transfer(struct writer *writer, const struct node *node, size_t before, size_t after,
                     struct payment *from, struct payment *to);
void credit_add_to_commit(const struct payment *payment, struct op_commit *commit,
                          struct arena *arena);
bool credit_is_recalled(struct writer *writer, const struct payment *payment); /* in any part */
void credit_refund(struct writer *writer, struct payment *payment); /* no commit has carried it */
void credit_settle(struct writer *writer, struct payment *payment, bool committed);

/* True if these operations should take `renewal` along; credit_end_renewal must follow then, with
 * NULL if there is no grant. */
bool credit_begin_renewal(struct writer *writer, const struct op *ops, size_t count,
                          struct op_credit *renewal);
void credit_end_renewal(struct writer *writer, const struct op_credit *renewal,
                        const struct credit_grant *grant);

/* Releases the recalled accounts that have nothing left to commit. Does not block. */
void credit_advance(struct writer *writer);

/* True if a file that moves between these directories is sure to stay under the same quotas. */
bool credit_same_quotas(struct writer *writer, const struct node *from, const struct node *to);
