/* Tiers, zones and hot chunks, in a census with pretended chunkservers. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <string.h>

#include <cmocka.h>

#include "common/wire/reader_set.h"
#include "master/chunks/census/shortfalls.h"
#include "master/chunks/census/zones.h"
#include "simulation.h"

enum {
    CHUNKS = 12,
    ROOM = 1 << 29,
};

/* Each place is a server: LABEL, @ZONE or both. */
static void add_servers(struct sim *sim, const char *places)
{
    struct place_names names;
    assert_int_equal(places_parse(places, &sim->arena, &names, NULL), 0);
    for (unsigned i = 0; i < names.count; i++)
        sim_add_server(sim, NULL, "", names.items[i].zone)->label =
            *names.items[i].label ? names.items[i].label : NULL;
    sim_run(sim, 3);
}

static void give_disks(struct sim_server *server, const char *first, const char *second)
{
    for (uint32_t i = 0; i < 2; i++)
        server->disks[i] = (struct disk_report){.path = "/",
                                                .state = "ok",
                                                .total_bytes = ROOM,
                                                .free_bytes = ROOM / 2,
                                                .label = i ? second : first,
                                                .tier = i + 1};
    server->disks_count = 2;
}

/* By what the servers hold, and not by what the census thinks. */
static unsigned count_in(const struct sim *sim, uint64_t chunk, const char *name)
{
    unsigned count = 0;
    for (const struct sim_server *at = sim->servers; at < sim->servers + sim->server_count; at++) {
        const struct sim_copy *copy = &at->copies[chunk];
        const char *label = at->disks_count ? at->disks[MAX(copy->tier, 1) - 1].label : at->label;
        count += at->up && copy->present &&
                 (g_strcmp0(label, name) == 0 || strcmp(at->info.zone, name) == 0);
    }
    return count;
}

static void assert_all_have(const struct sim *sim, unsigned copies, const char *name)
{
    for (uint64_t id = 1; id <= sim->chunk_count; id++)
        assert_int_equal(count_in(sim, id, name), copies);
}

static void assert_settles(struct sim *sim)
{
    sim_run(sim, 60);
    guint transfers = sim->transfers->len;
    uint64_t shifts = sim->shifts;
    sim_run(sim, 20);
    assert_int_equal(sim->transfers->len, transfers);
    assert_int_equal(sim->shifts, shifts);
    sim_assert_healthy(sim);
}

static uint64_t misplaced_bytes(const struct sim *sim)
{
    return places_of(sim->census, sim->allocate.policy)->misplaced_bytes;
}

static void assert_reason(const struct sim *sim, const char *expected)
{
    struct error reason;
    assert_true(shortfalls_explain(sim->census, sim->allocate.policy, &reason));
    assert_string_equal(reason.message, expected);
}

static const char *objection(struct sim *sim, struct departure departure)
{
    struct error error;
    return shortfalls_check_departure(sim->census, departure, &error) < 0
               ? arena_text(&sim->arena, error.message)
               : "";
}

static struct placement_status backlog_of(struct sim *sim)
{
    struct placement_status status = {0};
    sim_plan(sim);
    zones_describe_backlog(sim->census, &status);
    return status;
}

static uint64_t sole_bytes(const struct sim *sim, size_t server)
{
    return sim->census->by_zone.sole_bytes[sim_known(sim, &sim->servers[server])->zone_bit];
}

static uint64_t sole_age_ms(const struct sim *sim, size_t server)
{
    return zones_sole_age_ms(sim->census, sim_known(sim, &sim->servers[server])->zone_bit);
}

static void chains_begin_in_place_and_readers_prefer_the_first(void **state)
{
    struct sim *sim = *state;
    add_servers(sim, "hdd,ssd,hdd,archive,ssd,hdd");
    sim_set_places(sim, "ssd,hdd,hdd", 0);
    sim_write_sealed(sim, CHUNKS);
    assert_settles(sim);
    assert_all_have(sim, 1, "ssd");
    assert_all_have(sim, 2, "hdd");
    assert_int_equal(sim->transfers->len, 0);

    struct holders chain;
    assert_int_equal(placement_choose_chain(sim->census, &sim->allocate, &chain, NULL), 0);
    uint32_t preferred = places_preferred(sim->census, &chain);
    assert_int_equal(__builtin_popcount(preferred), 1);
    assert_string_equal(chain.servers[__builtin_ctz(preferred)]->labels[0], "ssd");
}

static void a_change_of_policy_moves_each_copy_once_across_restarts(void **state)
{
    struct sim *sim = *state;
    add_servers(sim, "ssd,ssd,ssd,hdd,hdd,hdd,hdd");
    sim_set_places(sim, "ssd", 0);
    sim_write_sealed(sim, CHUNKS);
    sim_set_places(sim, "hdd", 0);
    sim_run(sim, 4);
    assert_true(misplaced_bytes(sim) > 0);
    sim_restart_master(sim);
    assert_settles(sim);
    sim_run(sim, 60);
    assert_all_have(sim, 3, "hdd");
    assert_int_equal(sim->transfers->len, 3 * CHUNKS);
    assert_int_equal(misplaced_bytes(sim), 0);
}

static void writes_spill_from_a_full_tier_and_move_back(void **state)
{
    struct sim *sim = *state;
    add_servers(sim, "ssd,ssd,ssd,hdd,hdd,hdd");
    sim_set_places(sim, "ssd", 0);
    sim->servers[0].load.free_bytes = 0;
    sim_run(sim, 1);
    sim_write_sealed(sim, CHUNKS);
    assert_settles(sim);
    assert_all_have(sim, 2, "ssd");
    assert_all_have(sim, 1, "hdd");
    assert_int_equal(misplaced_bytes(sim), sim->census->counts.live_bytes);
    assert_reason(sim, "ssd is full: it needs 3 hosts, and 2 can take more");

    sim->servers[0].load.free_bytes = ROOM;
    assert_settles(sim);
    assert_all_have(sim, 3, "ssd");
    assert_int_equal(misplaced_bytes(sim), 0);
}

static void redundancy_comes_before_the_tier(void **state)
{
    struct sim *sim = *state;
    add_servers(sim, "ssd,ssd,ssd,hdd");
    sim_add_server(sim, "host1", "", "")->label = "ssd";
    sim_set_places(sim, "ssd", 0);
    sim_write_sealed(sim, CHUNKS);
    sim->servers[1].up = false;
    assert_settles(sim);
    assert_all_have(sim, 1, "hdd");
    assert_reason(sim, "ssd is down: it needs 3 hosts, and 2 can be reached");
    sim_restart_server(&sim->servers[1]);
    assert_settles(sim);
    assert_all_have(sim, 3, "ssd");
}

static void copies_shift_between_the_disks_of_their_servers(void **state)
{
    struct sim *sim = *state;
    sim_add_hosts(sim, 3);
    for (size_t i = 0; i < 3; i++)
        give_disks(&sim->servers[i], "ssd", "hdd");
    sim_run(sim, 1);
    sim_set_places(sim, "ssd", 0);
    sim_write_sealed(sim, CHUNKS);
    assert_all_have(sim, 3, "ssd");
    sim_set_places(sim, "hdd,ssd,hdd", 0);
    assert_settles(sim);
    assert_all_have(sim, 2, "hdd");
    assert_int_equal(sim->shifts, 2 * CHUNKS);
    assert_int_equal(sim->transfers->len, 0);
}

static void the_only_host_with_a_label_is_kept_for_it(void **state)
{
    struct sim *sim = *state;
    add_servers(sim, "hdd,hdd");
    give_disks(sim_add_server(sim, NULL, "", ""), "ssd", "hdd");
    sim_run(sim, 3);
    sim_set_places(sim, "hdd,hdd,ssd", 0);
    sim_write_sealed(sim, CHUNKS);
    assert_settles(sim);
    assert_all_have(sim, 1, "ssd");
    assert_int_equal(sim->shifts, 0);
}

static void a_policy_that_cannot_be_met_is_refused_with_the_reason(void **state)
{
    struct sim *sim = *state;
    add_servers(sim, "hdd@east,hdd@west");
    give_disks(sim_add_server(sim, NULL, "", "east"), "ssd", "tape");
    sim_run(sim, 1);
    static const char *const cases[][2] = {
        {"hdd", "on=hdd needs 3 hosts with the label hdd, and the cluster has 2"},
        {"any,any,@north",
         "on=any,any,@north needs 1 host in the zone north, and the cluster has 0"},
        {"hdd,hdd,ssd@west",
         "on=hdd,hdd,ssd@west needs 1 host with the label ssd in the zone west, "
         "and the cluster has 0"},
        {"ssd,tape,hdd",
         "on=ssd,tape,hdd needs a host for each place, and the hosts with the label "
         "tape are needed for others"},
        {"@east,hdd,tape", ""},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        struct error error = {0};
        assert_int_equal(
            shortfalls_check(sim->census, 3, &(struct policy_row){cases[i][0]}, &error),
            *cases[i][1] ? -EINVAL : 0);
        assert_string_equal(error.message, cases[i][1]);
    }
}

static void a_new_server_gets_the_share_of_its_own_tier(void **state)
{
    struct sim *sim = *state;
    sim->census->settings.rebalance_percent = 20;
    add_servers(sim, "ssd,ssd,ssd,hdd,hdd,hdd,hdd,hdd,hdd");
    sim_set_places(sim, "ssd", 0);
    sim_write_sealed(sim, 80);
    add_servers(sim, "ssd");
    sim_run(sim, 100);
    assert_settles(sim);
    assert_all_have(sim, 3, "ssd");
    assert_in_range(sim_known(sim, &sim->servers[9])->copies, 46, 72);
}

static void a_chain_crosses_to_each_zone_once_from_the_writer_s(void **state)
{
    struct sim *sim = *state;
    add_servers(sim, "@east,@west,@east,@west,@east,@west");
    sim_set_places(sim, "@east,@west", 0);
    sim->allocate.policy += 4;
    sim->allocate.zone = "west";
    for (int i = 0; i < 50; i++) {
        struct holders chain;
        assert_int_equal(placement_choose_chain(sim->census, &sim->allocate, &chain, NULL), 0);
        assert_int_equal(chain.count, 4);
        for (size_t j = 0; j < chain.count; j++)
            assert_string_equal(chain.servers[j]->info.zone, j < 2 ? "west" : "east");
    }
}

static void a_write_that_does_not_wait_crosses_once_within_its_lag(void **state)
{
    struct sim *sim = *state;
    add_servers(sim, "@east,@east,@east,@west,@west");
    sim_set_places(sim, "@east,@east,@west", 16000);
    sim->allocate.zone = "west";
    sim_write(sim);
    sim_run(sim, 5);
    assert_all_have(sim, 2, "west");
    assert_all_have(sim, 0, "east");
    struct placement_status backlog = backlog_of(sim);
    assert_int_equal(backlog.behind_bytes, sim->rows[1].live);
    assert_in_range(backlog.behind_ms, 5000, 6000);
    assert_int_equal(sole_bytes(sim, 3), sim->rows[1].live);
    assert_int_equal(sim->census->health[HEALTH_DEGRADED], 0);

    for (int i = 5; i < 16; i++) {
        sim_run(sim, 1);
        assert_false(backlog_of(sim).late);
    }
    assert_all_have(sim, 2, "east");
    assert_settles(sim);
    assert_all_have(sim, 1, "west");
    assert_int_equal(sim->crossings, 1);
    assert_int_equal(backlog_of(sim).behind_bytes + sole_bytes(sim, 0) + sole_bytes(sim, 3), 0);
}

static void a_short_chain_in_the_only_named_zone_is_behind_and_not_degraded(void **state)
{
    struct sim *sim = *state;
    add_servers(sim, "@east,@east,@west,@west");
    sim_set_places(sim, "any,any,@west", 30000);
    sim->allocate.zone = "west";
    sim_write(sim);
    sim_run(sim, 10);
    assert_false(sim->rows[1].sealed);
    assert_int_equal(backlog_of(sim).behind_bytes, sim->rows[1].live);
    assert_int_equal(sim->census->health[HEALTH_DEGRADED], 0);
    assert_settles(sim);
    assert_int_equal(backlog_of(sim).behind_bytes, 0);
}

static void a_zone_that_is_away_is_late_and_catches_up(void **state)
{
    struct sim *sim = *state;
    add_servers(sim, "@east,@east,@east,@west");
    sim_set_places(sim, "@east,@east,@west", 6000);
    sim->servers[3].up = false;
    sim_run(sim, 4);
    sim_write_sealed(sim, CHUNKS);
    assert_false(backlog_of(sim).late);
    sim_run(sim, 30);
    assert_true(backlog_of(sim).late);
    assert_in_range(backlog_of(sim).behind_ms, 34000, 35000);
    assert_int_equal(sole_bytes(sim, 0), sim->census->counts.live_bytes);
    assert_int_equal(sole_bytes(sim, 3), 0);

    sim_restart_server(&sim->servers[3]);
    assert_settles(sim);
    assert_all_have(sim, 1, "west");
    assert_false(backlog_of(sim).late);
    assert_int_equal(sim->crossings, CHUNKS);
}

static void repair_stays_within_a_zone_that_has_a_copy(void **state)
{
    struct sim *sim = *state;
    add_servers(sim, "@east,@east,@east,@west,@west");
    sim_set_places(sim, "@east,@east,@west", 0);
    sim_write_sealed(sim, CHUNKS);
    sim->servers[0].up = false;
    assert_settles(sim);
    assert_all_have(sim, 2, "east");
    assert_true(sim->transfers->len > 0);
    assert_int_equal(sim->crossings, 0);
}

static void bytes_that_need_one_zone_have_an_age_though_none_are_behind(void **state)
{
    struct sim *sim = *state;
    add_servers(sim, "@east,@east,@east,@west");
    sim_set_places(sim, "@east", 0);
    sim_write_sealed(sim, CHUNKS);
    sim_run(sim, 40);
    assert_int_equal(backlog_of(sim).behind_ms, 0);
    assert_int_equal(sole_age_ms(sim, 0),
                     sim->census->now - (uint64_t)sim->rows[1].created.tv_sec * 1000);
    assert_int_equal(sole_age_ms(sim, 3), 0);

    sim_set_places(sim, "@east,@east,@west", 30000);
    assert_settles(sim);
    assert_int_equal(sole_age_ms(sim, 0), 0);
    sim->allocate.zone = "east";
    sim_write(sim);
    sim_run(sim, 5);
    assert_in_range(sole_age_ms(sim, 0), 5000, 6000);
}

static void a_lag_holds_for_places_that_name_no_zone(void **state)
{
    struct sim *sim = *state;
    add_servers(sim, "@east,@east,@east,@east,@west,@west");
    sim_set_places(sim, "@east,any,any", 16000);
    sim->allocate.zone = "east";
    sim->servers[5].up = false; /* which stops moves for spread */
    sim_run(sim, 4);
    sim_write(sim);
    sim_run(sim, 2);
    assert_all_have(sim, 3, "east");
    assert_int_equal(backlog_of(sim).behind_bytes, sim->rows[1].live);
    sim_run(sim, 14);
    assert_all_have(sim, 1, "west");
    assert_int_equal(backlog_of(sim).behind_bytes, 0);
    assert_settles(sim);
    assert_all_have(sim, 2, "east");
    assert_int_equal(sim->transfers->len, 1);

    sim->servers[4].idle = true;
    sim_write(sim);
    sim_run(sim, 18);
    assert_true(backlog_of(sim).late);
}

static void a_drain_may_not_take_a_place_that_stored_bytes_need(void **state)
{
    struct sim *sim = *state;
    add_servers(sim, "hdd@east,hdd@east,hdd@east,hdd@west");
    give_disks(sim_add_server(sim, NULL, "", "east"), "ssd", "hdd");
    sim_run(sim, 3);
    struct server *east = sim_known(sim, &sim->servers[0]),
                  *west = sim_known(sim, &sim->servers[3]);
    struct server *mixed = sim_known(sim, &sim->servers[4]);
    sim_set_places(sim, "ssd,@east,@west", 0);
    assert_string_equal(objection(sim, (struct departure){.server = west}), "");
    sim_write_sealed(sim, 1);
    assert_string_equal(objection(sim, (struct departure){.server = east}), "");
    assert_string_equal(
        objection(sim, (struct departure){.server = west}),
        "on=ssd,@east,@west needs 1 host in the zone west, and the cluster would have 0");
    assert_non_null(strstr(objection(sim, (struct departure){.server = mixed}), "label ssd"));
    assert_non_null(
        strstr(objection(sim, (struct departure){mixed, &mixed->disks[0]}), "label ssd"));
    assert_string_equal(objection(sim, (struct departure){mixed, &mixed->disks[1]}), "");

    sim_set_places(sim, "@east,@west,@west", 0); /* short already */
    assert_string_equal(objection(sim, (struct departure){.server = east}), "");
    assert_non_null(strstr(objection(sim, (struct departure){.server = west}), "would have 0"));

    uint32_t cold = sim->allocate.policy;
    sim->allocate.policy += 1U << POLICY_ROW_SHIFT;
    places_learn(sim->census, policy_row_number(sim->allocate.policy),
                 &(struct policy_row){.after_ms = 3600000, .cold = cold});
    sim->rows[1].policy = sim->allocate.policy;
    chunk_update(sim->census, 1, &sim->rows[1]);
    assert_non_null(strstr(objection(sim, (struct departure){.server = west}), "zone west"));
}

static void have_readers(struct sim *sim, uint64_t chunk, uint64_t count)
{
    for (size_t i = 0; i < 2; i++) {
        struct reader_set *set = ARENA_NEW(&sim->arena, struct reader_set, 1);
        for (uint64_t reader = i; reader < count; reader += 2)
            reader_set_add(set, reader + 1);
        sim->servers[i].popular = (struct chunk_readers){chunk, {set->bytes, sizeof *set}};
    }
}

static void a_hot_chunk_has_more_copies_in_its_tier_while_that_lasts(void **state)
{
    struct sim *sim = *state;
    sim->census->settings.hot_readers = 4;
    sim->census->settings.hot_time_ms = 10000;
    add_servers(sim, "ssd,ssd,ssd,ssd,ssd,ssd,hdd,hdd");
    sim_set_places(sim, "ssd", 0);
    sim_write_sealed(sim, 2);

    have_readers(sim, 1, 100); /* one pass */
    sim_run(sim, 1);
    have_readers(sim, 1, 15); /* too few */
    sim_run(sim, 30);
    assert_int_equal(sim->transfers->len, 0);

    have_readers(sim, 1, 21);
    sim_run(sim, 30);
    assert_int_equal(sim_sound_copies(sim, 1), 5);
    have_readers(sim, 1, 100);
    sim_run(sim, 30);
    assert_int_equal(count_in(sim, 1, "ssd"), 6);
    assert_int_equal(count_in(sim, 1, "hdd"), 0);
    assert_int_equal(sim_sound_copies(sim, 2), 3);
    assert_int_equal(sim->census->counts.hot, 1);

    have_readers(sim, 0, 0);
    assert_settles(sim);
    assert_int_equal(sim->census->counts.hot, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SIM_TEST(chains_begin_in_place_and_readers_prefer_the_first),
        SIM_TEST(a_change_of_policy_moves_each_copy_once_across_restarts),
        SIM_TEST(writes_spill_from_a_full_tier_and_move_back),
        SIM_TEST(redundancy_comes_before_the_tier),
        SIM_TEST(copies_shift_between_the_disks_of_their_servers),
        SIM_TEST(the_only_host_with_a_label_is_kept_for_it),
        SIM_TEST(a_policy_that_cannot_be_met_is_refused_with_the_reason),
        SIM_TEST(a_new_server_gets_the_share_of_its_own_tier),
        SIM_TEST(a_chain_crosses_to_each_zone_once_from_the_writer_s),
        SIM_TEST(a_write_that_does_not_wait_crosses_once_within_its_lag),
        SIM_TEST(a_short_chain_in_the_only_named_zone_is_behind_and_not_degraded),
        SIM_TEST(a_zone_that_is_away_is_late_and_catches_up),
        SIM_TEST(repair_stays_within_a_zone_that_has_a_copy),
        SIM_TEST(bytes_that_need_one_zone_have_an_age_though_none_are_behind),
        SIM_TEST(a_lag_holds_for_places_that_name_no_zone),
        SIM_TEST(a_drain_may_not_take_a_place_that_stored_bytes_need),
        SIM_TEST(a_hot_chunk_has_more_copies_in_its_tier_while_that_lasts),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
