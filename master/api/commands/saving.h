/* What compression saves below a directory, for `gfsfs du`. */
#pragma once

#include "master/api/api.h"

/* Goes through the files for up to `wait_ms`, unless the cluster has nothing compressed. */
int saving_count(const struct api *api, const struct usage_request *request,
                 struct usage_report *report, struct error *error);
