#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "master/chunks/census/servers.h"
#include "master/chunks/cluster/trend.h"

static const struct cluster_settings settings = {.copies = 3, .heartbeat_interval_ms = 1000};

static struct server *add_server(struct census *census, uint64_t id, enum server_state state)
{
    struct server *server =
        server_put(census, &(struct server_info){id, "a:1", "a", "", "", false});
    server->state = state;
    server->load.read_rate = 100;
    return server;
}

static void traffic_is_the_latest_samples_of_the_live_servers(void **state)
{
    (void)state;
    struct census *census = census_new(&settings, 1);
    struct trend trend = {0};
    struct server *writer = add_server(census, 1, SERVER_LIVE);
    add_server(census, 2, SERVER_LIVE);
    add_server(census, 3, SERVER_DEAD);
    const uint64_t ticks = 2 * (TREND_SAMPLES + 10);
    for (uint64_t tick = 0; tick <= ticks; tick++) {
        census->now += TREND_SAMPLE_MS / 2;
        writer->load.write_rate = 2 * tick;
        trend_tick(&trend, census, 500 + 7 * tick);
    }
    SCOPED_ARENA(arena);
    struct traffic traffic = {0};
    trend_describe_traffic(&trend, census, &arena, &traffic);
    assert_int_equal(traffic.samples_count, TREND_SAMPLES);
    for (size_t back = 0; back < TREND_SAMPLES; back++) {
        const struct traffic_sample *sample = &traffic.samples[TREND_SAMPLES - 1 - back];
        assert_int_equal(sample->age_ms, back * TREND_SAMPLE_MS);
        assert_int_equal(sample->read_rate, 200);
        assert_int_equal(sample->write_rate, 2 * (ticks - 2 * back) - 1);
        assert_float_equal(sample->change_rate, 7, 0.001);
    }
    census_free(census);
}

static void progress_counts_from_the_worst_moment_since_all_was_well(void **state)
{
    (void)state;
    struct census *census = census_new(&settings, 1);
    struct trend trend = {0};
    const uint64_t backlogs[] = {4, 9, 2, 0, 3}, peaks[] = {4, 9, 9, 0, 3};
    for (size_t i = 0; i < G_N_ELEMENTS(backlogs); i++) {
        census->health[HEALTH_DEGRADED] = backlogs[i];
        trend_tick(&trend, census, 0);
        assert_int_equal(trend_describe_repair(&trend, census).peak, peaks[i]);
    }
    census_free(census);
}

static void the_time_until_full_goes_by_the_last_day_of_the_same_servers(void **state)
{
    (void)state;
    const uint64_t hour = 3600000;
    struct trend trend = {0};
    struct space space = {.total_bytes = 1000000, .free_bytes = 900000};
    trend_note_room(&trend, hour, &space);
    assert_int_equal(trend_forecast(&trend, hour + 1, &space).span_ms, 0);
    assert_int_equal(trend_forecast(&trend, 2 * hour, &space).span_ms, hour);
    assert_int_equal(trend_forecast(&trend, 2 * hour, &space).full_in_ms, 0);
    space.free_bytes = 600000;
    assert_int_equal(trend_forecast(&trend, 2 * hour, &space).full_in_ms, 2 * hour);

    uint64_t now = 2 * hour;
    for (; now < 32 * hour; now += 60000, space.free_bytes -= 100) /* 6,000 an hour */
        trend_note_room(&trend, now, &space);
    struct space_forecast forecast = trend_forecast(&trend, now, &space);
    assert_int_equal(forecast.span_ms, 24 * hour);
    assert_int_equal(forecast.full_in_ms, 70 * hour);

    space.total_bytes *= 2;
    trend_note_room(&trend, now, &space);
    assert_int_equal(trend_forecast(&trend, now + hour, &space).span_ms, hour);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(traffic_is_the_latest_samples_of_the_live_servers),
        cmocka_unit_test(progress_counts_from_the_worst_moment_since_all_was_well),
        cmocka_unit_test(the_time_until_full_goes_by_the_last_day_of_the_same_servers),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
