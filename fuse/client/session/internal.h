/* Private to this folder. */
#pragma once

#include "fuse/client/session/change.h"
#include "fuse/client/session/session.h"

struct changes {
    uint64_t last_seq;
    GQueue in_flight; /* oldest first */
    /* An operation below this seq was given up with its outcome unknown, and may still be applied.
     * No lease is trusted until the master has a floor this high. 0 if there is none. */
    uint64_t unsettled_below;
    bool settling;
    uint64_t next_ino, end_ino; /* reserved for this session */
    uint32_t last_reserved;     /* how many */
};

struct session {
    struct core *core;
    struct session_record *record;
    bool inherited; /* see inherit.h */

    uint64_t id;      /* 0 between losing one and opening the next */
    uint64_t lost_id; /* still to be closed */
    uint64_t cluster; /* never changes */
    /* Of the latest session, also once it is lost: */
    uint64_t latest_id, first_seq, opened_position;
    uint64_t lost_from; /* see session_lost_from */

    uint64_t term; /* that our leases belong to */
    uint64_t timeout_ms;
    uint64_t valid_until_ms; /* until then the master keeps our leases */
    struct warrant warrant;  /* zeroed if the token has no limits */
    bool overdue;            /* that time has passed, and the outer cache was told */
    bool leaving_term;       /* the master has a new one, and we are emptying the cache */
    bool arrived;            /* a poll of this session and term has been answered */
    int refusal; /* why there can be none for now: -E_BAD_TOKEN or -E_WRONG_CLUSTER; else 0 */
    pthread_cond_t opened;
    struct changes changes;
};

/* It resumes a session that is inherited. */
int session_ask_to_open(struct session *session, const struct caller *caller, uint64_t id,
                        struct arena *arena, struct session_reply *reply, struct error *error);
void changes_restart(struct session *session); /* the session is over */
