/* What an HTTP server counts of its requests, by route. Thread-safe, without a lock. */
#pragma once

#include "common/base/metrics.h"

struct http_metrics;
struct route_metrics;

struct http_metrics *http_metrics_new(void);
void http_metrics_free(struct http_metrics *metrics);

/* The counts of a route, made at first use. Both texts are the route's own, as it was declared, and
 * never the request's; they are NULL for a request that reached no route. */
struct route_metrics *http_metrics_route(struct http_metrics *metrics, const char *method,
                                         const char *path);
void http_metrics_count(struct route_metrics *route, unsigned status, uint64_t began_us);

void http_metrics_collect(struct http_metrics *metrics, struct metrics_page *page);
