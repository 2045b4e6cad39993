/* The chunkserver's part of /metrics. docs/reference/monitoring.md lists the names, which are
 * frozen. */
#pragma once

#include "common/base/metrics.h"

/* For a metrics_source whose context is the `struct chunkd`. It does no I/O on the data disks. */
void chunkd_metrics_collect(void *context, struct metrics_page *page);
