/* The routes that list the masters, hand over between them and forget one. */
#pragma once

#include "common/rpc/http_server.h"
#include "master/log/etcd/peers.h"

/* `peers` is NULL for a single master, where the routes say that there are no others. */
void master_routes_add(struct peers *peers, struct http_server *server);
