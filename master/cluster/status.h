/* /v1/status and /v1/traffic: the cluster as the operator sees it. */
#pragma once

#include "master/cluster/servers.h"
#include "master/cluster/state.h"

void status_add_routes(struct cluster *cluster, struct http_server *server);
void status_build(struct cluster *cluster, struct arena *arena, struct cluster_status *status);

struct server_status status_of_server(const struct census *census, const struct server *server,
                                      struct arena *arena);
