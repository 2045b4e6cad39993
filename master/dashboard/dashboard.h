/* Serves the dashboard: the files of static/, which the build embeds. They are the same for every
 * cluster, so anyone may fetch them. The page then calls the ordinary routes with a token. */
#pragma once

#include "common/rpc/http_server.h"

void dashboard_add_routes(struct http_server *server);

struct dashboard_file {
    const char *name;
    const unsigned char *data;
    size_t length;
};

/* Written by embed.cmake. The list ends with a file that has no name. */
const struct dashboard_file *dashboard_files(void);
