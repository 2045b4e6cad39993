/* The routes behind `gfsfs config` and `gfsfs top`, and the one that mounts report to. */
#pragma once

#include "master/api/api.h"

void member_routes_add(struct api *api, struct http_server *server);
