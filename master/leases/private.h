/* What the files of this folder share. One mutex guards all of it. It is never held
 * while the store is read or written. */
#pragma once

#include <pthread.h>

#include "common/base/id_ranges.h"
#include "master/leases/sessions.h"

struct recalled_credit {
    uint64_t account, since_ms;
};

struct session {
    uint64_t id;
    uint64_t token;
    const char *host; /* both in `names` */
    const char *mountpoint;
    struct arena names;
    bool writebehind;
    struct warrant warrant; /* zeroed if its token has no limits */
    GList of_confined;      /* its `data` is NULL unless the warrant confines */
    uint64_t timeout_ms;
    uint64_t polled_ms;
    uint64_t expires_ms;

    bool joined;  /* it has no leases of an earlier term */
    bool lapsing; /* its end is being committed */
    bool ended; /* in the store. If it is still in the table, it was evicted and keeps its leases */
    bool told;  /* that it was evicted */

    /* See session_limits.h. */
    bool unrenewable;
    uint64_t unjoined_ms; /* when it first polled with an earlier term */
    uint64_t fenced_until_ms;

    GArray *recalled_credit;
    GQueue leases;       /* struct lease, the least recently granted first */
    size_t exclusive;    /* how many of those have LEASE_EXCLUSIVE */
    GQueue debts;        /* of debts.c */
    GArray *events;      /* struct event, by stamp: those that it has not received */
    uint64_t offered_ms; /* when a reply first carried the oldest of them; else 0 */
    struct poll *poll;   /* that waits for events, or NULL; any earlier one returns */

    uint64_t received;
    GArray *held; /* uint64_t: as of `received` */

    /* Which inodes it may have open: any, until it has declared those that it knew before. */
    bool declared;
    struct id_ranges known;
    unsigned views; /* under way; each may yet show it an inode */

    bool spares;          /* as in poll_request */
    uint64_t spare_stamp; /* of the last lease that it was asked to spare */
    uint64_t stalled_ms;  /* as its latest poll for events said */
};

struct sessions {
    struct store *store;
    uint64_t term;

    pthread_mutex_t mutex;
    pthread_cond_t progress; /* see sessions_note_progress */
    uint64_t progressed;
    pthread_cond_t rest;
    bool stopped;
    bool cleanup;

    GHashTable *by_id; /* &id -> struct session */
    uint64_t stamp;    /* the latest that was given out */
    uint64_t recalls;  /* that were sent */
    uint64_t spared;   /* leases that sessions were asked to spare */
    uint64_t replayed; /* the log position after this term's latest replay of tails */
    unsigned unjoined;
    unsigned unjoined_writebehind;
    uint64_t joins_awaited_ms; /* since when requests have been held for those; else 0 */
    uint64_t overdue;          /* sessions that have lapsed while others waited for them */
    GQueue casualties;         /* the latest of those, for holdups.c */
    struct lease_table *leases;
    struct name_log *names;
    GQueue confined;       /* struct session */
    GHashTable *penalties; /* of session_limits.c, by token */
    GQueue credit_claims;
    uint64_t credit_news; /* counts releases of credit, and claims that have ended */
};

/* All of these need the mutex. */
struct session *session_find(struct sessions *sessions, uint64_t id);
void session_send(struct session *session, const struct event *event);
void session_wake(struct session *session); /* its poll */
/* False if the poll has to wait. `reply` is filled in but for the events. */
bool polls_begin(struct sessions *sessions, struct session *session, struct poll *poll,
                 uint64_t wait_ms, struct arena *arena, struct poll_reply *reply);
/* A lease or a block went, a session joined, or a commit ended. */
void sessions_note_progress(struct sessions *sessions);
void sessions_wake_reaper(struct sessions *sessions);
void leases_release(struct sessions *sessions, struct session *session,
                    const struct release *release);
void leases_release_all(struct sessions *sessions, struct session *session);
/* Before the session pays any debt, by a release or by ending. */
void session_limits_review(struct sessions *sessions, struct session *holder);
bool session_limits_allow_renewal(struct sessions *sessions, struct session *session);
bool session_limits_allow_lease(struct sessions *sessions, const struct session *session,
                                uint64_t ino);

/* Has the session commit all that it has queued, and then release the lease returned. */
struct lease *queues_ask_to_flush(struct sessions *sessions, struct session *session);
void orphans_note_known(struct session *session, uint64_t ino);
/* Takes in what a mount says as it enters a session or a term, before it counts as joined. */
void arrivals_take(struct sessions *sessions, struct session *session,
                   const struct arrival *arrival);
/* Before a session that has lapsed loses its leases. */
void holdups_note_lapse(struct sessions *sessions, struct session *session);
void holdups_free(struct sessions *sessions);

/* Without the mutex: a copy whose `queued` has only inodes that the session may reach. */
int arrivals_vet(struct sessions *sessions, const struct poll_request *request, struct arena *arena,
                 struct arrival *vetted, struct error *error);
/* Why a request of a session that was not found alive is refused. Without the mutex. */
int sessions_refuse(struct sessions *sessions, uint64_t id, struct error *error);

struct name_log *name_log_new(void);
void name_log_free(struct name_log *log);
/* With the mutex, and before the change is durable, so that no view can be ahead of the log. */
void name_log_note(struct name_log *log, const struct touch *touch);

struct lease_table *lease_table_new(uint64_t position);
void lease_table_free(struct lease_table *table);
