#include "common/rpc/http_metrics.h"

#include <stdio.h>
#include <string.h>

#include "common/base/error.h"

enum {
    SLOTS = 512, /* several times as many as any program has routes */
    STATUS_FIRST = 200,
    STATUS_END = 600,
};

struct route_metrics {
    char *method, *path;
    struct histogram duration;
    struct counter replies[STATUS_END - STATUS_FIRST];
};

/* A hash table with open addressing. A slot is filled once, and never changes again. */
struct http_metrics {
    struct route_metrics *_Atomic slots[SLOTS];
};

struct http_metrics *http_metrics_new(void)
{
    return g_new0(struct http_metrics, 1);
}

static void route_free(struct route_metrics *route)
{
    if (!route)
        return;
    g_free(route->method);
    g_free(route->path);
    g_free(route);
}

void http_metrics_free(struct http_metrics *metrics)
{
    for (size_t i = 0; i < SLOTS; i++)
        route_free(metrics->slots[i]);
    g_free(metrics);
}

/* Returns what is in the slot afterwards, which may be another thread's route. */
static struct route_metrics *fill(struct route_metrics *_Atomic *slot, const char *method,
                                  const char *path)
{
    struct route_metrics *route = g_new0(struct route_metrics, 1), *present = NULL;
    route->method = g_strdup(method);
    route->path = g_strdup(path);
    if (!atomic_compare_exchange_strong(slot, &present, route))
        route_free(route);
    return *slot; // NOLINT(clang-analyzer-unix.Malloc): the slot owns it
}

struct route_metrics *http_metrics_route(struct http_metrics *metrics, const char *method,
                                         const char *path)
{
    if (!path)
        method = path = "none";
    for (size_t first = g_str_hash(path), tries = 0;; tries++) {
        INVARIANT(tries < SLOTS);
        struct route_metrics *_Atomic *slot = &metrics->slots[(first + tries) % SLOTS];
        struct route_metrics *route = *slot;
        if (!route)
            route = fill(slot, method, path);
        if (strcmp(route->path, path) == 0 && strcmp(route->method, method) == 0)
            return route;
    }
}

void http_metrics_count(struct route_metrics *route, unsigned status, uint64_t began_us)
{
    INVARIANT(status >= STATUS_FIRST && status < STATUS_END);
    counter_add(&route->replies[status - STATUS_FIRST], 1);
    histogram_add_since(&route->duration, began_us);
}

static void put_replies(const struct route_metrics *route, struct metrics_page *page)
{
    for (unsigned status = STATUS_FIRST; status < STATUS_END; status++) {
        uint64_t count = counter_get(&route->replies[status - STATUS_FIRST]);
        if (count == 0 && status != STATUS_FIRST)
            continue;
        char code[16];
        snprintf(code, sizeof code, "%u", status);
        metrics_sample(page, LABELS("method", route->method, "route", route->path, "code", code),
                       count);
    }
}

void http_metrics_collect(struct http_metrics *metrics, struct metrics_page *page)
{
    metrics_family(page, "gfsfs_http_requests_total", "Requests that were answered.");
    for (size_t i = 0; i < SLOTS; i++)
        if (metrics->slots[i])
            put_replies(metrics->slots[i], page);
    metrics_family(page, "gfsfs_http_request_duration_seconds",
                   "From a request's header until its reply was ready to send.");
    for (size_t i = 0; i < SLOTS; i++) {
        const struct route_metrics *route = metrics->slots[i];
        if (route)
            metrics_histogram(page, LABELS("method", route->method, "route", route->path),
                              &route->duration);
    }
}
