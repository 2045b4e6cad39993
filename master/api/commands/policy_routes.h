/* /v1/policy and /v1/policy/set. */
#pragma once

#include "master/api/api.h"
#include "master/chunks/cluster/cluster_state.h"

void policy_routes_add(struct api *api, struct http_server *server);
