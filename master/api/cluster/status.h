/* /v1/status and /v1/traffic: the cluster as the operator sees it. */
#pragma once

#include "master/api/api.h"
#include "master/chunks/census/servers.h"
#include "master/chunks/cluster/cluster_state.h"

void status_add_routes(struct api *api, struct http_server *server);
void status_build(const struct api *api, bool names_mounts, struct arena *arena,
                  struct cluster_status *status);

struct server_status status_of_server(const struct census *census, const struct server *server,
                                      struct arena *arena);
