/* What a client has accepted and not yet stored. Call without the client's lock. */
#pragma once

#include "fuse/client/client.h"

/* Waits until all that was accepted before the call is stored or lost, or fails as `caller` does.
 * Either way it then fills in `left`. It takes no loss away from a later fsync. */
int client_store_backlog(struct client *client, const struct caller *caller, struct backlog *left);
