/* The routes that start runs of fsck and poll them. */
#pragma once

#include "master/cluster/state.h"

void fsck_add_routes(struct cluster *cluster, struct http_server *server);

/* Ends all runs, once the cluster is `stopping`. Takes the lock. */
void fsck_stop(struct cluster *cluster);
