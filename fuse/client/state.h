/* The inside of the client.
 *
 * One mutex guards all of it. Unless its header says otherwise, a function of this folder is called
 * with that mutex held. One that takes a `caller`, or is marked "may unlock", can drop the mutex
 * while it waits: across such a call only pinned nodes and counted references stay valid. */
#pragma once

#include <stdatomic.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "common/rpc/master_link.h"
#include "fuse/client/behind.h"
#include "fuse/client/change.h"
#include "fuse/client/client.h"
#include "fuse/client/commit.h"
#include "fuse/client/copies.h"
#include "fuse/client/credit.h"
#include "fuse/client/file.h"
#include "fuse/client/grants.h"
#include "fuse/client/jobs.h"
#include "fuse/client/lock.h"
#include "fuse/client/loss.h"
#include "fuse/client/node.h"
#include "fuse/client/parcel.h"
#include "fuse/client/piece.h"
#include "fuse/client/recall.h"
#include "fuse/client/session.h"
#include "fuse/client/upload.h"
#include "fuse/client/view.h"

struct client {
    /* These never change, and need no lock. */
    struct client_settings settings;
    struct client_hooks hooks;
    struct http_client *http;
    struct master_link *link;
    struct caller background; /* waits until `stopping` */

    atomic_bool stopping;
    pthread_mutex_t mutex;
    struct client_counters counters;
    struct jobs jobs;
    struct session session;
    struct changes changes;
    struct nodes nodes;
    GQueue handles;
    GQueue listings; /* an unmount may drop their releases, as it may those of handles */
    struct recalls recalls;
    struct credits credits;
    struct parcels parcels;
    struct losses losses;
    struct uploads uploads;
    struct behind behind;
    struct grants grants;
    struct copies copies;
    struct pieces pieces;
    struct locks locks;
};

static inline void client_enter(struct client *client)
{
    pthread_mutex_lock(&client->mutex);
}

/* Returns `code`, for use in a return statement. */
static inline int client_leave(struct client *client, int code)
{
    nodes_trim(client);
    pthread_mutex_unlock(&client->mutex);
    return code;
}

/* backoff_wait, without the mutex. */
static inline int client_pause(struct client *client, struct backoff *backoff, uint32_t at_least_ms,
                               const struct caller *caller)
{
    pthread_mutex_unlock(&client->mutex);
    int code = backoff_wait(backoff, at_least_ms, caller);
    client_enter(client);
    return code;
}
