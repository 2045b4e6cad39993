/* The credentials of a local cluster: DIR/credentials for its admin, and DIR/server.credentials for
 * its servers. -EAGAIN means not yet, and the message says what is missing. */
#pragma once

#include "common/rpc/http_client.h"
#include "fuse/cli/local/local_cluster.h"

/* Gives `http` the admin's. They come from a master's data folder, unless DIR has others of the
 * same cluster. */
int local_credentials_admin(struct local_cluster *cluster, struct http_client *http);

/* Has the masters that run make the servers', unless they accept those that there are. `http` has
 * the admin's. */
int local_credentials_servers(struct local_cluster *cluster, struct http_client *http);

/* The flag that names the servers' file; NULL while there is none. */
const char *local_credentials_flag(const struct local_cluster *cluster);
