/* The routes behind `gfsfs keys`. docs/reference/security.md has the steps of a replacement. */
#pragma once

#include "master/api/api.h"

void key_routes_add(struct api *api, struct http_server *server);
