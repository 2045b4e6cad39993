/* The routes that start runs of fsck and poll them. */
#pragma once

#include "common/rpc/http_server.h"
#include "master/chunks/cluster/cluster_state.h"

struct fsck_runs *fsck_new(struct cluster *cluster);
void fsck_free(struct fsck_runs *fsck); /* after fsck_stop; may be NULL */

void fsck_add_routes(struct fsck_runs *fsck, struct http_server *server);

/* Ends all runs, once the cluster is `stopping`. Takes the lock. */
void fsck_stop(struct fsck_runs *fsck);
