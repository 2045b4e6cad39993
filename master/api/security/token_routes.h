/* The routes behind `gfsfs token`, and the one that passes a session on. */
#pragma once

#include "master/api/api.h"

void token_routes_add(struct api *api, struct http_server *server);
