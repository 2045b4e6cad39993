/* The operator's orders about one chunkserver: drain, maintenance and forget. */
#pragma once

#include "master/cluster/servers.h"
#include "master/cluster/state.h"

void admin_add_routes(struct cluster *cluster, struct http_server *server);

/* Between a server in the census and its row in the store. */
struct server_row admin_row_of(const struct census *census, const struct server *server,
                               struct arena *arena);
void admin_take_row(struct census *census, const struct server_row *row);
