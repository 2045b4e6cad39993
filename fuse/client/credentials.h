/* The credentials of a client. Thread-safe, and called without its mutex. */
#pragma once

#include "common/rpc/master_link.h"

struct client;

char *client_credentials_file(struct client *client); /* for g_free; NULL if it has none */

/* One request under the client's token and outside its session, repeated until it is answered. */
int client_call_master(struct client *client, const struct caller *caller,
                       const struct master_call *call, struct error *error);
