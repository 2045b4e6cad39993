/* A leader that reaches etcd keeps its lease, even if those whom it should serve cannot reach it.
 * This makes it hand over to a standby that they do reach. replication.def has the protocol. */
#pragma once

#include "master/api/api.h"

enum {
    STRANDED_SLOTS = 2048
};

/* What one master has been told. Callers that share a slot count once. Zero it first. */
struct stranded {
    _Atomic uint64_t chunkservers[STRANDED_SLOTS], mounts[STRANDED_SLOTS], tenants[STRANDED_SLOTS];
    uint64_t deaf_until_ms; /* to tenants; only the leader's watch uses it */
};

void stranded_add_route(struct stranded *stranded, struct http_server *server);

/* For a leader with standbys. Returns when its term has ended. */
void stranded_watch(struct stranded *stranded, const struct api *api);
