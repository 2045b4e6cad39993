/* What an outer cache needs of the client. The header below has the rules. */
#pragma once

#include "fuse/client/core/outer_cache.h"

struct client;

/* Has `advance` called again soon. Thread-safe, and it may call `advance` itself. */
void client_stir(struct client *client);
