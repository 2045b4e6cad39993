/* The operator's orders about one chunkserver: drain, maintenance and forget, and those about its
 * disks. */
#pragma once

#include "master/api/api.h"
#include "master/chunks/census/servers.h"
#include "master/chunks/cluster/cluster_state.h"

void admin_add_routes(struct api *api, struct http_server *server);
