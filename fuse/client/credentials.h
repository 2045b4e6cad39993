/* The credentials of a client. Thread-safe, and called without its mutex. */
#pragma once

#include "common/rpc/master_link.h"

struct client;
struct keyring_shelf;

/* Goes on with those on `shelf`, before the first request. See keyring_shelf_given. */
void client_inherit_credentials(struct client *client, const struct keyring_shelf *shelf);
/* Keeps those in use on `shelf`, for a successor. */
void client_keep_credentials(struct client *client, struct keyring_shelf *shelf);

char *client_credentials_file(struct client *client); /* for g_free; NULL if it has none */

/* One request under the client's token and outside its session, repeated until it is answered. */
int client_call_master(struct client *client, const struct caller *caller,
                       const struct master_call *call, struct error *error);
