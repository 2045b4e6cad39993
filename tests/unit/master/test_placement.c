#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "common/wire/geometry.h"
#include "master/chunks/census/space.h"
#include "master/chunks/census/standing.h"
#include "simulation.h"

static int choose(struct sim *sim, struct holders *chain)
{
    return placement_choose_chain(sim->census, &(struct op_allocate){0}, chain, NULL);
}

static void set_free(struct sim *sim, size_t server, uint64_t bytes)
{
    sim->servers[server].load.free_bytes = bytes;
    sim_heartbeat(sim, &sim->servers[server]);
}

static void chains_spread_over_zones_then_racks_and_never_share_a_host(void **state)
{
    struct sim *sim = *state;
    const char *places[][3] = {{"a", "1", "east"}, {"a", "1", "east"}, {"b", "1", "east"},
                               {"c", "2", "east"}, {"d", "1", "west"}, {"e", "1", "west"}};
    for (size_t i = 0; i < G_N_ELEMENTS(places); i++)
        sim_add_server(sim, places[i][0], places[i][1], places[i][2]);
    struct holders chain;
    for (int i = 0; i < 200; i++) {
        assert_int_equal(choose(sim, &chain), 0);
        assert_int_equal(chain.count, 3);
        assert_int_equal(placement_spread(&chain), placement_best_spread(sim->census, &chain));
    }
    sim->census->settings.copies = 6;
    assert_int_equal(choose(sim, &chain), 0);
    assert_int_equal(chain.count, 5);
}

static void servers_are_drawn_in_proportion_to_their_scores(void **state)
{
    struct sim *sim = *state;
    sim_add_hosts(sim, 2);
    sim->census->settings.copies = sim->census->settings.min_copies = 1;
    sim->servers[1].load.cpu = sim->servers[1].load.load = 1;
    sim->servers[1].load.free_bytes /= 2;
    sim->servers[1].load.memory = 1.0 / 3;
    sim_run(sim, 1);
    assert_float_equal(placement_score(sim->census, server_at(sim->census, 0)), 1.0, 1e-6);
    assert_float_equal(placement_score(sim->census, server_at(sim->census, 1)), 0.4, 1e-6);
    unsigned wins = 0;
    for (int i = 0; i < 14000; i++) {
        struct holders chain;
        assert_int_equal(choose(sim, &chain), 0);
        wins += chain.servers[0]->index == 1;
    }
    assert_in_range(wins, 3750, 4250);
}

static void an_avoided_server_is_used_only_to_reach_min_copies(void **state)
{
    struct sim *sim = *state;
    sim_add_hosts(sim, 3);
    const char *avoid[] = {"1:7701", "2:7701"};
    struct holders chain;
    assert_int_equal(placement_choose_chain(sim->census,
                                            &(struct op_allocate){.avoid = avoid, .avoid_count = 1},
                                            &chain, NULL),
                     0);
    assert_int_equal(chain.count, 2);
    assert_true(chain.servers[0]->index != 0 && chain.servers[1]->index != 0);
    assert_int_equal(placement_choose_chain(sim->census,
                                            &(struct op_allocate){.avoid = avoid, .avoid_count = 2},
                                            &chain, NULL),
                     0);
    assert_int_equal(chain.count, 2);
    assert_int_equal(chain.servers[0]->index, 2);
}

static void other_mounts_get_an_avoided_server_last(void **state)
{
    struct sim *sim = *state;
    sim_add_hosts(sim, 4);
    struct holders chain;
    assert_int_equal(
        placement_choose_chain(
            sim->census,
            &(struct op_allocate){.avoid = (const char *[]){"1:7701"}, .avoid_count = 1}, &chain,
            NULL),
        0);
    sim_write_sealed(sim, 30);
    assert_int_equal(server_at(sim->census, 0)->copies, 0);
}

static bool is_chosen(struct sim *sim, const struct op_allocate *allocate, size_t index)
{
    struct holders chain;
    bool chosen = false;
    assert_int_equal(placement_choose_chain(sim->census, allocate, &chain, NULL), 0);
    for (size_t i = 0; i < chain.count; i++)
        chosen |= chain.servers[i]->index == index;
    return chosen;
}

static void a_slow_server_is_left_out_unless_that_costs_a_copy_or_a_rack(void **state)
{
    struct sim *sim = *state;
    const struct op_allocate any = {0};
    sim_add_server(sim, "slow", "one", "")->load.slow_link = true;
    sim_add_server(sim, "b", "two", "");
    sim_add_server(sim, "c", "two", "");
    sim_run(sim, 3);
    uint64_t chunk = sim_write(sim);
    assert_true(is_chosen(sim, &any, 0));
    sim_add_server(sim, "d", "two", "");
    sim_run(sim, 5);
    assert_true(is_chosen(sim, &any, 0));
    assert_false(chunk_find(sim->census, chunk)->sealed);
    sim_add_server(sim, "e", "one", "");
    sim_run(sim, 5);
    assert_true(chunk_find(sim->census, chunk)->sealed);
    for (int i = 0; i < 50; i++)
        assert_false(is_chosen(sim, &any, 0));
}

static void a_complaint_from_before_a_restart_is_void(void **state)
{
    struct sim *sim = *state;
    sim_add_hosts(sim, 3);
    sim_restart_server(&sim->servers[0]);
    sim_run(sim, 2);
    uint64_t age_ms = 5 * sim->settings.heartbeat_interval_ms;
    const struct op_allocate allocate = {.avoid = (const char *[]){"1:7701"},
                                         .avoid_count = 1,
                                         .avoid_ages_ms = &age_ms,
                                         .avoid_ages_ms_count = 1};
    assert_true(is_chosen(sim, &allocate, 0));
    age_ms = 0;
    assert_false(is_chosen(sim, &allocate, 0));
}

static uint64_t usual_among(struct sim *sim, const uint64_t *round_trips_us)
{
    for (size_t i = 0; i < sim->server_count; i++) {
        server_at(sim->census, i)->chunk_format = CHUNK_FORMAT_NEWEST;
        server_at(sim->census, i)->load.round_trip_us = round_trips_us[i];
    }
    sim->census->settings.slow_time_ms = 100;
    standing_review(sim->census);
    return sim->census->pace.usual_round_trip_us;
}

static void the_usual_pace_is_that_of_most_others(void **state)
{
    struct sim *sim = *state;
    sim_add_hosts(sim, 4);
    assert_int_equal(usual_among(sim, (uint64_t[]){900, 2, 1, 800}), 2);
    assert_int_equal(usual_among(sim, (uint64_t[]){900, 700, 1, 800}), 700);
    assert_int_equal(usual_among(sim, (uint64_t[]){900, 0, 0, 0}), 0);
}

static void full_servers_give_enospc_and_absent_ones_no_servers(void **state)
{
    struct sim *sim = *state;
    struct holders chain;
    assert_int_equal(choose(sim, &chain), -E_NO_SERVERS);
    sim_add_hosts(sim, 3);
    set_free(sim, 0, 0);
    assert_int_equal(choose(sim, &chain), 0);
    assert_int_equal(chain.count, 2);
    sim->servers[1].up = false;
    sim_run(sim, 4);
    assert_int_equal(choose(sim, &chain), -E_NO_SERVERS);
    set_free(sim, 1, 4096);
    assert_int_equal(choose(sim, &chain), -ENOSPC);
}

static void a_cut_chain_gives_enospc_only_if_lack_of_room_leaves_no_other(void **state)
{
    struct sim *sim = *state;
    struct holders chain;
    const struct op_allocate cut = {.chain_cut = true, .first = 4000};
    sim_add_hosts(sim, 3);
    assert_int_equal(placement_choose_chain(sim->census, &cut, &chain, NULL), 0);
    set_free(sim, 0, 1 << 16);
    assert_int_equal(placement_choose_chain(sim->census, &cut, &chain, NULL), 0);
    assert_int_equal(chain.count, 3);
    set_free(sim, 0, 0);
    assert_int_equal(placement_choose_chain(sim->census, &cut, &chain, NULL), -ENOSPC);
    sim->servers[0].up = false;
    sim_run(sim, 10);
    assert_int_equal(placement_choose_chain(sim->census, &cut, &chain, NULL), 0);
}

static void no_short_chain_is_given_while_a_known_server_is_awaited(void **state)
{
    struct sim *sim = *state;
    struct holders chain;
    sim_add_hosts(sim, 3);
    sim_restart_master(sim);
    sim->servers[2].up = false;
    sim_run(sim, 1);
    assert_int_equal(choose(sim, &chain), -E_NO_SERVERS);
    sim_run(sim, 2);
    assert_int_equal(choose(sim, &chain), 0);
    assert_int_equal(chain.count, 2);

    sim_restart_master(sim);
    for (size_t i = 0; i < 3; i++)
        sim_heartbeat(sim, &sim->servers[i]);
    assert_int_equal(choose(sim, &chain), 0);
    assert_int_equal(chain.count, 3);
}

static void space_counts_only_what_can_get_all_its_copies(void **state)
{
    struct sim *sim = *state;
    const uint64_t mib = 1 << 20;
    struct space space;
    space_measure(sim->census, &space);
    assert_int_equal(space.total_bytes + space.free_bytes, 0);
    sim_add_hosts(sim, 4);
    const uint64_t room[] = {902, 102, 52, 52}; /* writers leave 2 MiB */
    for (size_t i = 0; i < 4; i++)
        set_free(sim, i, room[i] * mib);
    space_measure(sim->census, &space);
    assert_int_equal(space.total_bytes, 4096 * mib / 3);
    assert_int_equal(space.free_bytes, 100 * mib);
    for (size_t i = 1; i < 4; i++)
        set_free(sim, i, mib);
    space_measure(sim->census, &space);
    assert_int_equal(space.free_bytes, 0);
}

static void a_server_whose_disk_has_failed_does_not_make_the_cluster_full(void **state)
{
    struct sim *sim = *state;
    sim_add_hosts(sim, 3);
    sim->servers[0].load.total_bytes = 0;
    set_free(sim, 0, 0);
    sim_known(sim, &sim->servers[0])->to_free = 4096;
    assert_true(space_free_bytes(sim->census, POLICY_DEFAULT, true) > 1 << 20);
    sim_known(sim, &sim->servers[0])->to_free = 0;
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SIM_TEST(chains_spread_over_zones_then_racks_and_never_share_a_host),
        SIM_TEST(servers_are_drawn_in_proportion_to_their_scores),
        SIM_TEST(an_avoided_server_is_used_only_to_reach_min_copies),
        SIM_TEST(other_mounts_get_an_avoided_server_last),
        SIM_TEST(a_slow_server_is_left_out_unless_that_costs_a_copy_or_a_rack),
        SIM_TEST(a_complaint_from_before_a_restart_is_void),
        SIM_TEST(the_usual_pace_is_that_of_most_others),
        SIM_TEST(full_servers_give_enospc_and_absent_ones_no_servers),
        SIM_TEST(a_cut_chain_gives_enospc_only_if_lack_of_room_leaves_no_other),
        SIM_TEST(no_short_chain_is_given_while_a_known_server_is_awaited),
        SIM_TEST(a_server_whose_disk_has_failed_does_not_make_the_cluster_full),
        SIM_TEST(space_counts_only_what_can_get_all_its_copies),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
