/* What the files of this folder share. One mutex guards all of it. It is never held
 * while the store is read or written. */
#pragma once

#include <pthread.h>

#include "master/leases/sessions.h"

struct recalled_credit {
    uint64_t account, since_ms;
};

/* In a reference-counted box: the table has one reference, and each waiting poll another. */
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
    GQueue leases;       /* struct lease */
    GArray *events;      /* struct event, by stamp: those that it has not received */
    uint64_t offered_ms; /* when a reply first carried the oldest of them; else 0 */
    pthread_cond_t news;
    uint64_t poll_number; /* of the latest poll for events; any earlier one returns */

    uint64_t first_stamp; /* it cannot have an orphan open that was announced before this */
    uint64_t received;
    GArray *held; /* uint64_t: as of `received` */
};

struct sessions {
    struct store *store;
    uint64_t term;

    pthread_mutex_t mutex;
    pthread_cond_t progress; /* a lease or a block went, a session joined, or a commit ended */
    pthread_cond_t rest;
    bool stopped;
    bool cleanup;

    GHashTable *by_id; /* &id -> struct session */
    uint64_t stamp;    /* the latest that was given out */
    uint64_t recalls;  /* that were sent */
    unsigned unjoined;
    unsigned unjoined_writebehind;
    struct lease_table *leases;
    GQueue confined;       /* struct session */
    GHashTable *penalties; /* of session_limits.c, by token */
    GQueue credit_claims;
    uint64_t credit_news; /* counts releases of credit, and claims that have ended */
};

/* All of these need the mutex. */
struct session *session_find(struct sessions *sessions, uint64_t id);
void session_send(struct session *session, const struct event *event);
void sessions_wake_reaper(struct sessions *sessions);
void leases_release(struct sessions *sessions, struct session *session,
                    const struct release *release);
void leases_release_all(struct sessions *sessions, struct session *session);
struct lease;
/* Whenever a change waits for the lease, before it is marked as recalled. */
void session_limits_note_recall(struct sessions *sessions, struct lease *lease);
bool session_limits_allow_renewal(struct sessions *sessions, struct session *session);
bool session_limits_allow_lease(struct sessions *sessions, const struct session *session,
                                uint64_t ino);

/* Why a request of a session that was not found alive is refused. Without the mutex. */
int sessions_refuse(struct sessions *sessions, uint64_t id, struct error *error);

struct lease_table *lease_table_new(uint64_t position);
void lease_table_free(struct lease_table *table);
