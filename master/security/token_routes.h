/* The routes behind `gfsfs token`, and the one that passes a session on. */
#pragma once

#include "master/master.h"

void token_routes_add(struct master *master, struct http_server *server);
