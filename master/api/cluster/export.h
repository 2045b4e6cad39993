/* Streams an image of the store, while the master goes on serving. */
#pragma once

#include "common/rpc/http_server.h"
#include "master/store/store.h"

void export_add_routes(struct store *store, struct http_server *server);
