/* The mounts in trouble, as status and the metrics show them. */
#pragma once

#include "common/base/metrics.h"
#include "master/api/api.h"

/* Adds `mounts`, and a problem for each that is cut off or keeps others waiting. Without `named`,
 * they appear only by their sessions. */
void mount_troubles_add(const struct api *api, bool named, struct arena *arena,
                        struct cluster_status *status);
void mount_troubles_put(const struct cluster_status *status, struct metrics_page *page);
