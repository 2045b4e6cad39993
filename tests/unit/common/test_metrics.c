#include <pthread.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include <cmocka.h>

#include "common/rpc/http_metrics.h"

enum {
    THREADS = 4,
    ROUTES = 100,
    ROUNDS = 50
};

static void assert_line(const GString *text, const char *line)
{
    g_autofree char *whole = g_strdup_printf("\n%s\n", line);
    if (!strstr(text->str, whole))
        fail_msg("no line \"%s\" in:\n%.3000s", line, text->str);
}

static void a_family_has_the_type_that_its_name_says(void **state)
{
    (void)state;
    g_autoptr(GString) text = g_string_new(NULL);
    struct metrics_page page = {.text = text};
    metrics_put(&page, "a_total", "One.", UINT64_MAX);
    metrics_family(&page, "b_bytes", "Two.");
    metrics_sample_real(&page, LABELS("x", "1", "y", "2"), 0.25);
    assert_string_equal(text->str, "# HELP a_total One.\n# TYPE a_total counter\n"
                                   "a_total 18446744073709551615\n"
                                   "# HELP b_bytes Two.\n# TYPE b_bytes gauge\n"
                                   "b_bytes{x=\"1\",y=\"2\"} 0.25\n");
}

static void buckets_add_up_and_include_their_bounds(void **state)
{
    (void)state;
    struct histogram histogram = {0};
    const uint64_t durations_us[] = {0, 25, 26, 10000000, 10000001};
    for (size_t i = 0; i < G_N_ELEMENTS(durations_us); i++)
        histogram_add(&histogram, durations_us[i]);
    g_autoptr(GString) text = g_string_new(NULL);
    struct metrics_page page = {.text = text};
    metrics_family(&page, "a_duration_seconds", "One.");
    metrics_histogram(&page, NULL, &histogram);
    assert_line(text, "# TYPE a_duration_seconds histogram");
    assert_line(text, "a_duration_seconds_bucket{le=\"2.5e-05\"} 2");
    assert_line(text, "a_duration_seconds_bucket{le=\"5\"} 3");
    assert_line(text, "a_duration_seconds_bucket{le=\"10\"} 4");
    assert_line(text, "a_duration_seconds_bucket{le=\"+Inf\"} 5");
    assert_line(text, "a_duration_seconds_sum 20.000052");
    assert_line(text, "a_duration_seconds_count 5");
}

static void *count_requests(void *metrics)
{
    for (int i = 0; i < ROUNDS * ROUTES; i++) {
        char path[16];
        snprintf(path, sizeof path, "/%d", i % ROUTES);
        http_metrics_count(http_metrics_route(metrics, "GET", path), 200, metrics_now_us());
        http_metrics_count(http_metrics_route(metrics, "PUT", path), 503, metrics_now_us());
    }
    return NULL;
}

static void threads_that_meet_new_routes_at_once_lose_no_count(void **state)
{
    (void)state;
    struct http_metrics *metrics = http_metrics_new();
    pthread_t threads[THREADS];
    for (size_t i = 0; i < THREADS; i++)
        assert_int_equal(pthread_create(&threads[i], NULL, count_requests, metrics), 0);
    for (size_t i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    g_autoptr(GString) text = g_string_new(NULL);
    http_metrics_collect(metrics, &(struct metrics_page){.text = text});
    for (int i = 0; i < 2 * ROUTES; i++) {
        g_autofree char *line =
            g_strdup_printf("gfsfs_http_requests_total{method=\"%s\",route=\"/%d\",code=\"%d\"} %d",
                            i % 2 ? "PUT" : "GET", i / 2, i % 2 ? 503 : 200, THREADS * ROUNDS);
        assert_line(text, line);
    }
    http_metrics_free(metrics);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_family_has_the_type_that_its_name_says),
        cmocka_unit_test(buckets_add_up_and_include_their_bounds),
        cmocka_unit_test(threads_that_meet_new_routes_at_once_lose_no_count),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
