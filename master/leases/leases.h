/* Leases: who may be granted one, and who must give one up. view.def has the rules. Thread-safe.
 *
 * Only leases_wait_for_claim waits, so the committer never does.
 */
#pragma once

#include "master/leases/sessions.h"

/* What one request needs other sessions to release. While it lasts, nobody is granted a lease on
 * the inodes that it means to change. Set `session`, zero the rest, and end it with
 * leases_drop_claim. One thread at a time. */
struct claim {
    uint64_t session;
    GArray *needs;
    guint met;           /* needs before this index need no more waiting */
    bool for_joins;      /* it waits for sessions to join the term */
    uint64_t for_replay; /* if not 0: for a replay of tails after this log position */
};

/* Returns 0 once the claim is met, or -E_BUSY with what it waits for. `until_ms` may be 0. */
int leases_wait_for_claim(struct sessions *sessions, struct claim *claim, uint64_t until_ms,
                          struct error *error);
void leases_drop_claim(struct sessions *sessions, struct claim *claim);

/* Adds a tail that the store had at `position`, and recalls it. See delegations_demand_tail. */
void leases_claim_tail(struct sessions *sessions, struct claim *claim, uint64_t number,
                       uint64_t position);
void leases_note_replay(struct sessions *sessions, uint64_t position); /* once it is durable */

/* Whether an operation that has been tried, with these touches, may stay at log `position`. If so
 * the claim is dropped. If not, recalls have been sent: undo it, wait for the claim and try again.
 */
bool leases_admit(struct sessions *sessions, struct claim *claim, const GArray *touches,
                  bool behind, uint64_t position);

/* The commit of what was admitted has ended, well or not, and left the store at `position`. */
void leases_settle(struct sessions *sessions, uint64_t position, bool new_orphans);

struct grant {
    uint64_t ino;
    uint64_t position; /* of the instant that the reply shows of it */
    uint32_t lease;    /* in: the bits wanted, perhaps none; out: those granted */
    bool directory;
    bool spare; /* the view can do without it, so it is worth no recall */
};

/* Grants what rule 3 allows, and returns the reply's stamp. */
uint64_t leases_grant(struct sessions *sessions, uint64_t session, struct grant *grants,
                      size_t count);

/* One try at a view. */
struct showing {
    struct claim claim;
    bool insist;     /* on the lease of the first inode */
    bool meets_tail; /* this try has, and the claim is for it */
    uint64_t stamp;  /* from leases_begin_view; after SHOW_NOW, that of the reply */
};

/* Whether leases_begin_view would be BUSY. It counts as waiting for the sessions to join. */
bool leases_hold_views(struct sessions *sessions, uint64_t session);
/* Before the snapshot is taken. Refuses a session that is over. -E_BUSY while the term holds
 * views. After success, leases_show must follow. */
int leases_begin_view(struct sessions *sessions, struct showing *showing, struct error *error);

enum show_verdict {
    SHOW_NOW,            /* the grants are made */
    SHOW_AFTER_CLAIM,    /* wait for the claim, and take a new snapshot */
    SHOW_AFTER_CHANGE,   /* likewise, once leases_is_changing is false */
    SHOW_WITHOUT_SPARES, /* take a new snapshot at once, and leave those out */
};

/* `grants` names every inode that the view has read. */
enum show_verdict leases_show(struct sessions *sessions, struct showing *showing,
                              struct grant *grants, size_t count);

/* Whether a view of the inode would have to wait for another session. */
bool leases_are_in_the_way(struct sessions *sessions, uint64_t session, uint64_t ino);
/* Whether a change to the inode is under way. */
bool leases_is_changing(struct sessions *sessions, uint64_t session, uint64_t ino);
