/* The ends of mirrors, in the cluster's status and its metrics. */
#pragma once

#include "common/base/metrics.h"
#include "master/api/api.h"

void mirror_status_add(const struct api *api, struct arena *arena, struct cluster_status *status);
void mirror_status_put_metrics(const struct cluster_status *status, struct metrics_page *page);
