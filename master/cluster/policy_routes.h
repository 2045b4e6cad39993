/* /v1/policy and /v1/policy/set. */
#pragma once

#include "master/cluster/state.h"

void policy_routes_add(struct cluster *cluster, struct http_server *server);
