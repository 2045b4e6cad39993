/* The long poll that renews the session and brings events, which it hands to the parts. When the
 * session is lost, it opens a new one. Private to this folder. */
#pragma once

#include "fuse/client/core/core.h"

struct client;

struct poller {
    pthread_t thread;
    uint64_t received;   /* the stamp of the last event */
    uint64_t owed_ms;    /* as in the last reply of a term that we had joined */
    GHashTable *orphans; /* inodes without a name that we keep alive */
};

void poller_init(struct poller *poller);
void poller_free(struct poller *poller);

/* Opens the first session. */
int poller_start(struct client *client, const struct caller *caller, struct error *error);
/* Closes the last. The client must be stopping. */
void poller_stop(struct client *client, const struct caller *caller);
