/* The master's part of /metrics. docs/reference/monitoring.md lists the names, which are frozen. */
#pragma once

#include "master/api/api.h"

/* What every master says of itself. */
void master_metrics_put_own(const struct master_status *status, struct metrics_page *page);
/* What only the leader knows, so a query sees each of these once for a cluster. */
void master_metrics_put_leader(const struct api *api, struct metrics_page *page);
