/* What status and the metrics say of tiers and zones. */
#pragma once

#include "common/base/metrics.h"
#include "master/chunks/census/census.h"

/* With the lock, once `status` has its servers and its counts of chunks. */
void tier_status_add(const struct census *census, struct arena *arena,
                     struct cluster_status *status);

/* Once `status` also has its metalog. */
void tier_status_weigh_metalog(struct cluster_status *status);

void tier_status_put_metrics(const struct cluster_status *status, struct metrics_page *page);
