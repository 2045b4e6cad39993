/* The routes that every master answers about itself, whether it leads or not. */
#pragma once

#include "common/base/configuration.h"
#include "common/rpc/http_server.h"
#include "master/api/cluster/stranded.h"
#include "master/store/store.h"

struct self {
    /* Fills in all but the position. Returns the master's store, or NULL while it has none. */
    struct store *(*describe)(void *context, struct arena *arena, struct master_status *status);
    /* Calls master_metrics_put_leader if it leads. */
    void (*collect)(void *context, struct metrics_page *page);
    void *context;
    struct configuration *configuration;
    struct stranded stranded;
    /* For a request that its store has failed: the code that sends the caller to another master, or
     * 0 if no other can serve. NULL for a single master. */
    int (*check_relief)(void *context, struct error *error);
};

void self_add_routes(struct self *self, struct http_server *server); /* `self` must outlive it */
