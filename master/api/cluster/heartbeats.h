/* The routes that chunkservers and readers call: who is let in, and what they are told. */
#pragma once

#include "master/api/api.h"
#include "master/chunks/cluster/cluster_state.h"

void heartbeats_add_routes(struct api *api, struct http_server *server);

/* The body of the route. `peer` is the caller's numeric host. */
int heartbeats_answer(const struct api *api, const struct heartbeat *heartbeat, const char *peer,
                      struct arena *arena, struct heartbeat_reply *reply, struct error *error);

/* Whether that server is still calling. Needs the lock. */
bool heartbeats_refusal_is_recent(const struct cluster *cluster, const struct refusal *refusal);
