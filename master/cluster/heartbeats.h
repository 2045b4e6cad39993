/* The routes that chunkservers and readers call: who is let in, and what they are told. */
#pragma once

#include "master/cluster/state.h"

void heartbeats_add_routes(struct cluster *cluster, struct http_server *server);

/* The body of the route. `peer` is the caller's numeric host. */
int heartbeats_answer(struct cluster *cluster, const struct heartbeat *heartbeat, const char *peer,
                      struct arena *arena, struct heartbeat_reply *reply, struct error *error);

/* Whether that server is still calling. Needs the lock. */
bool heartbeats_refusal_is_recent(const struct cluster *cluster, const struct refusal *refusal);
