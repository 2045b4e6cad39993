#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "master/chunks/census/move_targets.h"
#include "master/chunks/census/pressure.h"
#include "master/chunks/census/standing.h"
#include "master/chunks/compact/victims.h"
#include "simulation.h"

static void set_live(struct sim *sim, uint64_t id, uint64_t percent)
{
    sim->rows[id].live = sim->rows[id].length * percent / 100;
    chunk_update(sim->census, id, &sim->rows[id]);
}

static void fill_servers(struct sim *sim, uint64_t reserve)
{
    for (size_t i = 0; i < sim->server_count; i++) {
        sim->servers[i].load.free_bytes = 0;
        sim->servers[i].load.room_bytes = reserve;
    }
    sim_run(sim, 2);
}

static uint64_t best_victim(struct sim *sim)
{
    struct victims victims;
    victims_init(&victims, true);
    for (size_t shard = 0; shard < CENSUS_SHARDS; shard++)
        victims_gather(&victims, sim->census, shard);
    victims_sort(&victims);
    uint64_t best = victims.best->len ? g_array_index(victims.best, struct victim, 0).chunk : 0;
    victims_clear(&victims);
    return best;
}

static void the_best_victim_frees_most_for_its_cost_and_quiet_ones_come_sooner(void **state)
{
    struct sim *sim = *state;
    sim_add_hosts(sim, 3);
    sim_write_sealed(sim, 4);
    assert_int_equal(best_victim(sim), 0);
    set_live(sim, 1, 80);
    set_live(sim, 2, 60);
    assert_int_equal(best_victim(sim), 2);
    sim->census->now += 60 * 1000;
    set_live(sim, 3, 50);
    assert_int_equal(best_victim(sim), 2);
    set_live(sim, 3, 20);
    assert_int_equal(best_victim(sim), 3);
}

static void an_empty_chunk_waits_for_gc_delay_only_while_there_is_room(void **state)
{
    struct sim *sim = *state;
    sim_add_hosts(sim, 3);
    sim_write_sealed(sim, 2);
    sim_empty(sim, 1);
    sim_run(sim, 2);
    assert_non_null(chunk_find(sim->census, 1));
    assert_true(pressure_emptied(sim->census) > 0);
    fill_servers(sim, 0);
    sim_run(sim, 2);
    assert_null(chunk_find(sim->census, 1));
    assert_false(pressure_awaits_deletes(sim->census));
    assert_int_equal(pressure_reclaimable(sim->census), 0);
    for (size_t i = 0; i < sim->server_count; i++)
        assert_int_equal(sim_known(sim, &sim->servers[i])->dead, 0);
}

static int choose(struct sim *sim, bool hurried, struct holders *targets, unsigned *least)
{
    const struct move_request request = {.length = sim->rows[1].live,
                                         .sources = &(uint64_t){1},
                                         .sources_count = 1,
                                         .empties = true,
                                         .hurried = hurried};
    return move_targets_choose(sim->census, &request, targets, least);
}

static void a_full_cluster_cleans_in_the_reserves_of_the_servers_that_gain(void **state)
{
    struct sim *sim = *state;
    struct holders targets;
    unsigned least = 0;
    sim_add_hosts(sim, 8);
    sim_write_sealed(sim, 1);
    set_live(sim, 1, 50);
    fill_servers(sim, 0);
    assert_int_equal(choose(sim, true, &targets, &least), -E_NO_SERVERS);
    fill_servers(sim, 1 << 20);
    standing_note_trouble(sim->census, sim_known(sim, sim_holder(sim, 1, 0)));
    assert_int_equal(choose(sim, true, &targets, &least), 0);
    assert_int_equal(least, 3);
    for (size_t i = 0; i < 3; i++)
        assert_non_null(copy_find(chunk_find(sim->census, 1), targets.servers[i]));
    assert_int_equal(placement_choose_chain(sim->census, &(struct op_allocate){0}, &targets, NULL),
                     -ENOSPC);
}

static void only_a_hurried_move_does_without_a_copy_that_its_source_lacks(void **state)
{
    struct sim *sim = *state;
    struct holders targets;
    unsigned least = 0;
    sim_add_hosts(sim, 3);
    sim_write_sealed(sim, 1);
    set_live(sim, 1, 50);
    sim->servers[0].up = false;
    sim_run(sim, SIM_REPAIR_DELAY / 2);
    assert_int_equal(choose(sim, false, &targets, &least), -E_NO_SERVERS);
    assert_int_equal(choose(sim, true, &targets, &least), 0);
    assert_int_equal(least, 2);
    sim->servers[1].up = false;
    sim_run(sim, SIM_REPAIR_DELAY / 2);
    assert_int_equal(choose(sim, true, &targets, &least), -E_NO_SERVERS);
}

static void a_server_that_fails_every_transfer_is_passed_over_while_writers_wait(void **state)
{
    struct sim *sim = *state;
    struct holders targets;
    unsigned least = 0;
    sim_add_hosts(sim, 3);
    sim_write_sealed(sim, 1);
    set_live(sim, 1, 50);
    struct server *cut_off = sim_known(sim, &sim->servers[0]);
    standing_note_transfer(sim->census, cut_off, true);
    standing_note_transfer(sim->census, cut_off, true);
    assert_int_equal(choose(sim, true, &targets, &least), 0);
    assert_int_equal(least, 3);
    pressure_note_waiter(sim->census, 1);
    assert_int_equal(choose(sim, false, &targets, &least), -E_NO_SERVERS);
    assert_int_equal(choose(sim, true, &targets, &least), 0);
    assert_int_equal(least, 2);
    assert_true(targets.count == 2 && targets.servers[0] != cut_off &&
                targets.servers[1] != cut_off);
}

static void no_writer_waits_for_an_encoded_chunks_copy_on_a_server_that_is_away(void **state)
{
    struct sim *sim = *state;
    sim_add_hosts(sim, 6);
    sim_write_sealed(sim, 1);
    struct chunk *chunk = chunk_find(sim->census, 1);
    struct chunk encoded = *chunk;
    uint32_t policy;
    assert_int_equal(policy_parse("ec=2+1", &policy, NULL), 0);
    encoded.policy = policy;
    encoded.erasure.striped = true;
    assert_int_equal(victims_judge(sim->census, &encoded, true), PROSPECT_LATER);
    FOR_EACH_COPY (copy, chunk)
        copy_server(sim->census, copy)->state = SERVER_SUSPECT;
    assert_int_equal(victims_judge(sim->census, &encoded, true), PROSPECT_NONE);
}

static void a_move_frees_its_source_although_the_chunk_may_keep_another_copy(void **state)
{
    struct sim *sim = *state;
    sim->settings.copies = sim->census->settings.copies = 2;
    sim->census->settings.encode_delay_ms = UINT32_MAX;
    sim_add_hosts(sim, 4);
    sim_write_sealed(sim, 100);
    uint32_t policy;
    assert_int_equal(policy_parse("ec=2+2", &policy, NULL), 0);
    for (uint64_t id = 1; id <= 100; id++) {
        sim->rows[id].policy = policy;
        chunk_update(sim->census, id, &sim->rows[id]);
    }
    sim->census->settings.rebalance_percent = 20;
    sim_add_hosts(sim, 1);
    sim_run(sim, 150);
    assert_true(sim->transfers->len > 0);
    assert_int_equal(sim->deletes, sim->transfers->len);
    for (size_t i = 0; i < 5; i++)
        assert_int_equal(server_at(sim->census, i)->outgoing, 0);
}

static void small_servers_get_small_chunks(void **state)
{
    struct sim *sim = *state;
    sim_add_hosts(sim, 3);
    sim->census->settings.chunk_size = 64 << 20;
    const uint64_t sizes[][2] = {{40, 1}, {1024, 8}, {1500, 8}, {1 << 20, 64}}; /* in MiB */
    for (size_t i = 0; i < G_N_ELEMENTS(sizes); i++) {
        for (size_t j = 0; j < sim->server_count; j++)
            sim->servers[j].load.total_bytes = sizes[i][0] << 20;
        sim_run(sim, 2);
        assert_int_equal(sim->census->chunk_bytes, sizes[i][1] << 20);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SIM_TEST(the_best_victim_frees_most_for_its_cost_and_quiet_ones_come_sooner),
        SIM_TEST(an_empty_chunk_waits_for_gc_delay_only_while_there_is_room),
        SIM_TEST(a_full_cluster_cleans_in_the_reserves_of_the_servers_that_gain),
        SIM_TEST(only_a_hurried_move_does_without_a_copy_that_its_source_lacks),
        SIM_TEST(a_server_that_fails_every_transfer_is_passed_over_while_writers_wait),
        SIM_TEST(no_writer_waits_for_an_encoded_chunks_copy_on_a_server_that_is_away),
        SIM_TEST(a_move_frees_its_source_although_the_chunk_may_keep_another_copy),
        SIM_TEST(small_servers_get_small_chunks),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
