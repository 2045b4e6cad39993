/* Metrics in Prometheus's text format: what hot paths count into, and the page of one scrape.
 *
 * There is no registry. Counters are fields of the struct that they are about, and each program
 * writes them out when it is asked. Anyone may read the page, so every name, label and help text
 * must come from the program's own source: never from a request, a file or a peer. */
#pragma once

#include <glib.h>
#include <stdatomic.h>
#include <stdint.h>

enum {
    HISTOGRAM_BOUNDS = 18
};

/* Both start zeroed, and are thread-safe without a lock. */
struct counter {
    _Atomic uint64_t value;
};

/* Of durations, from 25 microseconds to 10 seconds. */
struct histogram {
    struct counter buckets[HISTOGRAM_BOUNDS + 1]; /* each its own share; the last has no bound */
    struct counter sum_us;
};

static inline void counter_add(struct counter *counter, uint64_t amount)
{
    atomic_fetch_add_explicit(&counter->value, amount, memory_order_relaxed);
}

static inline uint64_t counter_get(const struct counter *counter)
{
    return atomic_load_explicit(&counter->value, memory_order_relaxed);
}

static inline uint64_t metrics_now_us(void)
{
    return (uint64_t)g_get_monotonic_time();
}

void histogram_add(struct histogram *histogram, uint64_t duration_us);

static inline void histogram_add_since(struct histogram *histogram, uint64_t began_us)
{
    histogram_add(histogram, metrics_now_us() - began_us);
}

struct metrics_page {
    GString *text;
    const char *family; /* that samples now go to */
};

/* Writes a part of a page. It may be called from several threads at once. */
struct metrics_source {
    void (*collect)(void *context, struct metrics_page *page);
    void *context;
};

/* Starts a family, whose samples follow. It is a counter if its name ends in _total, a histogram
 * if in _duration_seconds, and else a gauge. `name` must last until the next family starts. */
void metrics_family(struct metrics_page *page, const char *name, const char *help);

/* `labels` are names and values in turn, as LABELS makes them, or NULL. */
#define LABELS(...) ((const char *const[]){__VA_ARGS__, NULL})
void metrics_sample(struct metrics_page *page, const char *const *labels, uint64_t value);
void metrics_sample_real(struct metrics_page *page, const char *const *labels, double value);
void metrics_histogram(struct metrics_page *page, const char *const *labels,
                       const struct histogram *histogram);

/* A whole family of one sample. */
void metrics_put(struct metrics_page *page, const char *name, const char *help, uint64_t value);
void metrics_put_real(struct metrics_page *page, const char *name, const char *help, double value);

/* The release, and the process_* families that every Prometheus client has. */
void metrics_put_process(struct metrics_page *page, const char *program);
