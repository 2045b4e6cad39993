/* The mount's session: opening it, the long poll that renews it and brings events, and starting a
 * new one when it is lost. */
#pragma once

#include "common/rpc/master_link.h"

struct client;

struct session {
    uint64_t id;       /* 0 between losing one and opening the next */
    uint64_t lost_id;  /* still to be closed */
    uint64_t cluster;  /* never changes */
    uint64_t term;     /* that our leases belong to */
    uint64_t received; /* the stamp of the last event */
    uint64_t timeout_ms;
    uint64_t valid_until_ms; /* until then the master keeps our leases */
    uint64_t chunk_capacity;
    struct warrant warrant; /* zeroed if the token has no limits */
    bool overdue;           /* that time has passed, and the outer cache was told */
    bool leaving_term;      /* the master has a new one, and we are emptying the cache */
    int refusal; /* why there can be none for now: -E_BAD_TOKEN or -E_WRONG_CLUSTER; else 0 */
    GHashTable *orphans; /* inodes without a name that we keep alive */
    pthread_cond_t opened;
    pthread_t poller;
};

void session_init(struct client *client);
void session_free(struct client *client);
int session_start(struct client *client, const struct caller *caller, struct error *error);
void session_stop(struct client *client); /* may unlock */
void session_tick(struct client *client);

/* Waits until there is a session, or fails with its `refusal`. */
int session_await(struct client *client, const struct caller *caller);

/* One request to the master, repeated until it is answered. */
int session_call(struct client *client, const struct caller *caller,
                 const struct master_call *call);

/* True if `code` says that the session `id` is over, and then also starts replacing it. */
bool session_notice_end(struct client *client, uint64_t id, int code);

/* How much longer leases can be trusted; 0 if they cannot. */
uint64_t session_trust_ms(const struct client *client);
