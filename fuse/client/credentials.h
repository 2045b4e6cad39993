/* The credentials of a client. Thread-safe, and called without its mutex. */
#pragma once

#include "common/rpc/master_link.h"

struct client;

char *client_credentials_file(struct client *client); /* for g_free; NULL if it has none */

/* One request under the client's token and outside its session, repeated until it is answered. */
int client_call_master(struct client *client, const struct caller *caller,
                       const struct master_call *call, struct error *error);

/* For the poller. If the file holds a new token with the same rights, passes `session` to it and
 * goes on with that. `*declined` starts at 0, and keeps it from asking twice about one token. */
void client_follow_credentials(struct client *client, uint64_t session, uint64_t *declined);
