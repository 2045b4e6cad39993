#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "common/wire/slice.h"
#include "master/chunks/census/reports.h"
#include "master/fsck/inspection.h"
#include "simulation.h"

enum {
    HEALING = SIM_REPAIR_DELAY + 40
};

static struct sim *start(void **state, size_t hosts, size_t chunks)
{
    struct sim *sim = *state;
    sim_add_hosts(sim, hosts);
    sim_write_sealed(sim, chunks);
    sim_assert_healthy(sim);
    return sim;
}

static void a_silent_server_becomes_suspect_then_dead_and_rejoins(void **state)
{
    struct sim *sim = start(state, 3, 1);
    const struct server *server = sim_known(sim, &sim->servers[0]);
    sim->servers[0].up = false;
    sim_run(sim, 2);
    assert_int_equal(server->state, SERVER_LIVE);
    sim_run(sim, 1);
    assert_int_equal(server->state, SERVER_SUSPECT);
    assert_int_equal(sim->census->health[HEALTH_DEGRADED], 1);
    sim_run(sim, 5);
    assert_int_equal(server->state, SERVER_DEAD);
    assert_false(sim_is_located(sim, 1, &sim->servers[0]));
    sim->servers[0].up = true;
    sim_run(sim, 1);
    sim_assert_healthy(sim);
}

static void a_restart_within_repair_delay_copies_nothing(void **state)
{
    struct sim *sim = start(state, 5, 50);
    sim->servers[0].up = false;
    sim_run(sim, SIM_REPAIR_DELAY - 2);
    sim_restart_server(&sim->servers[0]);
    sim_run(sim, HEALING);
    sim_assert_healthy(sim);
    assert_int_equal(sim->transfers->len + sim->deletes, 0);
}

static void a_lost_server_is_replaced_and_its_return_leaves_no_surplus(void **state)
{
    struct sim *sim = start(state, 5, 100);
    uint64_t held = server_at(sim->census, 0)->copies;
    sim->servers[0].up = false;
    sim_run(sim, HEALING);
    sim_assert_healthy(sim);
    assert_int_equal(sim->transfers->len, held);
    sim_restart_server(&sim->servers[0]);
    sim_run(sim, 5);
    sim_assert_healthy(sim);
    assert_int_equal(sim->deletes, held);
}

static void the_fewest_copies_go_first_and_at_a_limited_rate(void **state)
{
    struct sim *sim = start(state, 5, 200);
    sim->servers[0].up = sim->servers[1].up = false;
    bool last_copy[SIM_CHUNKS_MAX];
    unsigned urgent = 0;
    for (uint64_t id = 1; id <= 200; id++)
        urgent += last_copy[id] = sim_sound_copies(sim, id) == 1;
    sim_run(sim, SIM_REPAIR_DELAY);
    assert_in_range(sim->transfers->len, 1, 3 * 9); /* two seconds' worth for each server */
    assert_true(urgent > sim->transfers->len);
    for (guint i = 0; i < sim->transfers->len; i++)
        assert_true(last_copy[g_array_index(sim->transfers, uint64_t, i)]);
    sim_run(sim, HEALING);
    sim_assert_healthy(sim);
}

static void a_new_master_waits_for_reports_and_misses_a_server_that_stays_away(void **state)
{
    struct sim *sim = start(state, 5, 50);
    sim->servers[0].up = false;
    sim_restart_master(sim);
    sim_run(sim, SIM_REPAIR_DELAY - 1);
    assert_int_equal(server_at(sim->census, 0)->state, SERVER_DEAD);
    assert_int_equal(sim->transfers->len + sim->deletes, 0);
    sim_run(sim, HEALING);
    sim_assert_healthy(sim);
}

static void the_end_of_a_partition_copies_nothing(void **state)
{
    struct sim *sim = start(state, 6, 50);
    for (size_t i = 0; i < 6; i++)
        sim->servers[i].up = false;
    sim_run(sim, HEALING);
    for (size_t i = 0; i < 6; i++)
        sim->servers[i].up = true;
    sim_run(sim, 10);
    sim_assert_healthy(sim);
    assert_int_equal(sim->transfers->len, 0);
}

static void maintenance_holds_off_repair_until_it_ends(void **state)
{
    struct sim *sim = start(state, 4, 20);
    server_set_maintenance(sim->census, server_at(sim->census, 0), 2 * HEALING * 1000);
    sim->servers[0].up = false;
    sim_run(sim, HEALING);
    assert_int_equal(sim->transfers->len, 0);
    sim_run(sim, 2 * HEALING);
    sim_assert_healthy(sim);
}

static void an_open_chunk_is_sealed_when_its_chain_breaks_or_it_lies_idle(void **state)
{
    struct sim *sim = start(state, 4, 0);
    for (int cause = 0; cause < 5; cause++) {
        uint64_t id = sim_write(sim);
        struct sim_server *member = sim_holder(sim, id, 0);
        sim_run(sim, 10);
        assert_false(sim->rows[id].sealed);
        if (cause == 0)
            member->up = false;
        if (cause == 1)
            sim_restart_server(member);
        if (cause == 2)
            server_set_draining(sim->census, sim_known(sim, member), true);
        if (cause == 3)
            reports_take_complaint(sim->census, &(struct damage_report){member->info.id, id, 0});
        sim_run(sim, cause == 4 ? 90 : 4);
        assert_true(sim->rows[id].sealed);
        member->up = true;
        server_set_draining(sim->census, sim_known(sim, member), false);
        sim_run(sim, 10);
    }
}

static void a_report_from_before_the_last_append_condemns_no_copy(void **state)
{
    struct sim *sim = start(state, 4, 0);
    uint64_t id = sim_write(sim);
    sim_seal(sim, id);
    const struct chunk_report late[] = {{.chunk = id, .gone = true}, {.chunk = id, .slices = 1}};
    for (size_t i = 0; i < 3; i++) {
        reports_take_chunks(sim->census, sim_known(sim, sim_holder(sim, id, i)), late, 2);
        sim_plan(sim);
        assert_true(sim_is_located(sim, id, sim_holder(sim, id, i)));
    }
    sim_run(sim, HEALING);
    sim_assert_healthy(sim);
    assert_int_equal(sim->transfers->len + sim->deletes, 0);
}

static void such_a_report_condemns_none_at_a_new_master_unless_the_copy_was_inherited(void **state)
{
    struct sim *sim = start(state, 3, 0);
    uint64_t id = sim_write(sim);
    sim_seal(sim, id);
    sim_restart_master(sim);
    for (size_t i = 0; i < 3; i++) {
        struct server *server = sim_known(sim, &sim->servers[i]);
        const struct chunk_report late = {.chunk = id, .slices = 1, .inherited = i == 2};
        reports_take_chunks(sim->census, server, &late, 1);
        assert_int_equal(copy_is_faulty(copy_find(chunk_find(sim->census, id), server)), i == 2);
    }
    sim_run(sim, HEALING);
    sim_assert_healthy(sim);
}

static void a_copy_that_its_seal_finds_short_is_stale_and_replaced(void **state)
{
    struct sim *sim = start(state, 3, 0);
    uint64_t id = sim_write(sim);
    struct sim_server *holder = &sim->servers[0];
    holder->copies[id].slices = 5;
    sim_seal(sim, id);
    sim_run(sim, 1);
    holder->idle = true;
    sim_run(sim, 1);
    assert_false(sim_is_located(sim, id, holder));
    assert_true(holder->copies[id].present);
    holder->idle = false;
    sim_run(sim, 10);
    sim_assert_healthy(sim);
}

static void a_full_report_reveals_a_copy_that_has_gone(void **state)
{
    struct sim *sim = start(state, 3, 5);
    sim->servers[1].copies[2] = (struct sim_copy){0};
    sim->servers[1].listing = true;
    sim_run(sim, 3);
    sim_assert_healthy(sim);
}

static void a_report_with_a_missing_page_is_not_taken_for_complete(void **state)
{
    struct sim *sim = start(state, 3, 5);
    struct server *server = server_at(sim->census, 0);
    const struct heartbeat pages[] = {
        {.boot = 99, .sequence = 1, .page = true, .page_to = 0},
        {.boot = 99, .sequence = 3, .page = true, .page_from = 9, .page_to = UINT64_MAX}};
    for (size_t i = 0; i < 2; i++) {
        assert_true(reports_begin(sim->census, server, &pages[i]));
        reports_end(sim->census, server, &pages[i]);
    }
    assert_false(reports_begin(sim->census, server, &pages[0]));
    sim_plan(sim);
    assert_false(server->reported);
    assert_int_equal(server->copies, 5);
}

static void copies_damaged_in_different_slices_are_all_made_whole(void **state)
{
    struct sim *sim = start(state, 3, 1);
    for (size_t i = 0; i < 3; i++) {
        sim->servers[i].copies[1].rotten = 1U << i;
        reports_take_complaint(sim->census, &(struct damage_report){i + 1, 1, i});
    }
    sim_run(sim, 10);
    sim_assert_healthy(sim);
    assert_int_equal(sim->census->work.mended_copies, 3);
}

static void damage_beyond_repair_drops_no_copy_and_is_tried_ever_less(void **state)
{
    struct sim *sim = start(state, 5, 1);
    for (size_t i = 0; i < 3; i++) {
        sim_holder(sim, 1, i)->copies[1].rotten = 4;
        sim_scrub(sim_holder(sim, 1, i));
    }
    sim_run(sim, 200);
    assert_int_equal(sim->census->health[HEALTH_DAMAGED], 1);
    assert_int_equal(sim->deletes, 0);
    assert_in_range(sim->transfers->len, 1, 10);
    assert_true(sim_is_located(sim, 1, sim_holder(sim, 1, 0)));
}

static void a_copy_with_another_sha256_is_replaced_also_after_a_restart(void **state)
{
    struct sim *sim = start(state, 3, 1);
    sim_restart_master(sim);
    sim_run(sim, 3);
    /* Two against one, but the store knows better. */
    for (size_t i = 0; i < 2; i++) {
        sim->servers[i].copies[1].content = 7;
        sim->servers[i].idle = true;
        sim_scrub(&sim->servers[i]);
    }
    sim_run(sim, 1);
    assert_false(sim_is_located(sim, 1, &sim->servers[0]));
    sim->servers[0].idle = sim->servers[1].idle = false;
    sim_run(sim, 20);
    sim_assert_healthy(sim);
}

static void two_copies_that_differ_are_neither_read_nor_spread_nor_dropped(void **state)
{
    struct sim *sim = start(state, 2, 0);
    uint64_t id = sim_write(sim);
    sim->servers[0].copies[id].content = 7;
    sim_seal(sim, id);
    sim_run(sim, 3);
    sim_add_hosts(sim, 2);
    sim_run(sim, HEALING);
    assert_int_equal(sim->census->health[HEALTH_DAMAGED], 1);
    assert_false(sim_is_located(sim, id, &sim->servers[0]));
    assert_int_equal(sim->transfers->len + sim->deletes, 0);
}

/* Returns the server, which has been sent the delete of chunk 1 and is idle. */
static struct sim_server *send_a_delete(struct sim *sim)
{
    struct sim_server *drained = sim_holder(sim, 1, 0);
    sim_run(sim, SIM_GC_DELAY);
    drained->idle = true;
    server_set_draining(sim->census, sim_known(sim, drained), true);
    sim_run(sim, 3);
    assert_true(copy_find(chunk_find(sim->census, 1), sim_known(sim, drained))->deleting);
    return drained;
}

static void a_delete_is_withdrawn_if_the_other_copies_fail_meanwhile(void **state)
{
    struct sim *sim = start(state, 4, 1);
    struct sim_server *other = sim_holder(sim, 1, 1);
    struct sim_server *drained = send_a_delete(sim);
    other->up = false;
    other->copies[1].present = false;
    sim_run(sim, 3);
    drained->idle = false;
    sim_run(sim, HEALING);
    assert_int_equal(sim->deletes, 0);
    assert_true(sim_is_located(sim, 1, drained));
}

static void a_delete_that_a_restart_leaves_unconfirmed_is_no_fault(void **state)
{
    struct sim *sim = start(state, 4, 1);
    struct sim_server *drained = send_a_delete(sim);
    drained->copies[1].present = false;
    drained->idle = false;
    sim_restart_server(drained);
    sim_run(sim, HEALING);
    sim_assert_healthy(sim);
    assert_int_equal(sim->census->work.faults_found, 0);
}

static void a_copy_that_has_outlived_its_delete_is_missed_like_any_other(void **state)
{
    struct sim *sim = start(state, 4, 1);
    struct sim_server *spared = send_a_delete(sim);
    server_set_draining(sim->census, sim_known(sim, spared), false);
    sim_holder(sim, 1, 1)->up = false;
    spared->idle = false;
    sim_restart_server(spared);
    sim_run(sim, HEALING);
    assert_true(sim_is_located(sim, 1, spared));
    spared->copies[1] = (struct sim_copy){.news = true};
    sim_run(sim, 1);
    assert_int_equal(sim->census->work.faults_found, 1);
}

static void draining_empties_a_server(void **state)
{
    struct sim *sim = start(state, 4, 60);
    server_set_draining(sim->census, server_at(sim->census, 0), true);
    sim_write_sealed(sim, 10);
    sim_run(sim, HEALING);
    sim_assert_healthy(sim);
    assert_int_equal(server_at(sim->census, 0)->copies, 0);
}

static void rebalancing_fills_a_new_server_and_then_rests(void **state)
{
    struct sim *sim = start(state, 3, 100);
    sim->census->settings.rebalance_percent = 20;
    sim_add_hosts(sim, 1);
    sim_run(sim, 150);
    sim_assert_healthy(sim);
    uint64_t copies = server_at(sim->census, 3)->copies;
    assert_in_range(copies, 58, 75);
    sim_run(sim, 50);
    assert_int_equal(sim->transfers->len, copies);
}

static void copies_move_to_a_rack_that_joins(void **state)
{
    struct sim *sim = start(state, 3, 20);
    const struct sim_server *added = sim_add_server(sim, NULL, "new", "");
    sim_run(sim, HEALING);
    sim_assert_healthy(sim);
    assert_int_equal(sim_known(sim, added)->copies, 20);
    assert_int_equal(sim->transfers->len, 20);
}

static void empty_chunks_and_orphans_go_after_gc_delay(void **state)
{
    struct sim *sim = start(state, 3, 2);
    sim_empty(sim, 1);
    sim->servers[0].copies[77] = (struct sim_copy){.present = true, .news = true};
    sim_run(sim, SIM_GC_DELAY - 1);
    assert_int_equal(sim->deletes, 0);
    sim_run(sim, 4);
    assert_int_equal(sim->deletes, 4);
    sim_assert_healthy(sim);
}

static void an_inspection_tells_affected_bytes_from_lost_ones(void **state)
{
    struct sim *sim = start(state, 3, 1);
    for (size_t i = 0; i < 3; i++)
        sim->servers[i].copies[1].rotten = 1U << i | 1U << 9;
    struct inspection inspection;
    struct verdict verdict;
    assert_true(inspection_begin(sim->census, 1, &inspection));
    for (int ticks = 0; !inspection_step(sim->census, &inspection, &verdict); ticks++) {
        assert_true(ticks < 10);
        sim_run(sim, 1);
    }
    assert_int_equal(verdict.faults->len, 3);
    struct extent extent = {.length = 3 * SLICE_PAYLOAD};
    assert_true(verdict_affects(&verdict, &extent) && !verdict_loses(&verdict, &extent));
    extent.chunk_offset = 6 * SLICE_PAYLOAD;
    assert_false(verdict_affects(&verdict, &extent));
    extent.chunk_offset++;
    assert_true(verdict_loses(&verdict, &extent));
    g_array_unref(verdict.faults);
}

/* Harms a copy only while the chunk has all of them, so nothing is ever beyond repair. */
static void make_random_trouble(struct sim *sim, GRand *random)
{
    struct sim_server *server = &sim->servers[g_rand_int(random) % sim->server_count];
    uint64_t id = 1 + g_rand_int(random) % sim->chunk_count;
    struct sim_copy *copy = &server->copies[id];
    bool may_harm = copy->present && sim->rows[id].sha256.length && sim_sound_copies(sim, id) >= 3;
    struct holders chain;
    switch (g_rand_int(random) % 12) {
    case 0:
        server->up = false;
        break;
    case 1:
    case 2:
        sim_restart_server(server);
        break;
    case 3:
        server->up = true;
        break;
    case 4:
        if (g_rand_int(random) % 8 == 0)
            sim_restart_master(sim);
        break;
    case 5:
        copy->rotten |= (uint32_t)may_harm << g_rand_int(random) % SIM_SLICES;
        sim_scrub(server);
        break;
    case 6:
        copy->slices -= may_harm && copy->slices > 0;
        copy->news = true;
        break;
    case 7:
        server_set_draining(sim->census, sim_known(sim, server), g_rand_int(random) % 4 == 0);
        break;
    case 8:
        server->idle = g_rand_int(random) % 4 == 0;
        break;
    case 9:
        if (sim->rows[id].capacity && g_rand_int(random) % 4 == 0)
            sim_empty(sim, id);
        break;
    default:
        if (placement_choose_chain(sim->census, &(struct op_allocate){0}, &chain, NULL) == 0)
            sim_write(sim);
    }
}

static void random_trouble_always_heals(void **state)
{
    for (guint32 seed = 1; seed <= 8; seed++) {
        g_autoptr(GRand) random = g_rand_new_with_seed(seed);
        struct sim *sim = start(state, 6, 40);
        sim->settings.rebalance_percent = sim->census->settings.rebalance_percent = 20;
        for (int i = 0; i < 400; i++) {
            make_random_trouble(sim, random);
            sim_run(sim, g_rand_int(random) % 3);
        }
        for (size_t i = 0; i < sim->server_count; i++) {
            sim->servers[i].up = true;
            sim->servers[i].idle = false;
            server_set_draining(sim->census, sim_known(sim, &sim->servers[i]), false);
            sim_scrub(&sim->servers[i]);
        }
        sim_run(sim, 400);
        sim_assert_healthy(sim);
        assert_int_equal(g_hash_table_size(sim->census->jobs), 0);
        assert_int_equal(g_hash_table_size(sim->census->troubles), 0);
        sim_teardown(state);
        sim_setup(state);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SIM_TEST(a_silent_server_becomes_suspect_then_dead_and_rejoins),
        SIM_TEST(a_restart_within_repair_delay_copies_nothing),
        SIM_TEST(a_lost_server_is_replaced_and_its_return_leaves_no_surplus),
        SIM_TEST(the_fewest_copies_go_first_and_at_a_limited_rate),
        SIM_TEST(a_new_master_waits_for_reports_and_misses_a_server_that_stays_away),
        SIM_TEST(the_end_of_a_partition_copies_nothing),
        SIM_TEST(maintenance_holds_off_repair_until_it_ends),
        SIM_TEST(an_open_chunk_is_sealed_when_its_chain_breaks_or_it_lies_idle),
        SIM_TEST(a_report_from_before_the_last_append_condemns_no_copy),
        SIM_TEST(such_a_report_condemns_none_at_a_new_master_unless_the_copy_was_inherited),
        SIM_TEST(a_copy_that_its_seal_finds_short_is_stale_and_replaced),
        SIM_TEST(a_full_report_reveals_a_copy_that_has_gone),
        SIM_TEST(a_report_with_a_missing_page_is_not_taken_for_complete),
        SIM_TEST(copies_damaged_in_different_slices_are_all_made_whole),
        SIM_TEST(damage_beyond_repair_drops_no_copy_and_is_tried_ever_less),
        SIM_TEST(a_copy_with_another_sha256_is_replaced_also_after_a_restart),
        SIM_TEST(two_copies_that_differ_are_neither_read_nor_spread_nor_dropped),
        SIM_TEST(a_delete_is_withdrawn_if_the_other_copies_fail_meanwhile),
        SIM_TEST(a_delete_that_a_restart_leaves_unconfirmed_is_no_fault),
        SIM_TEST(a_copy_that_has_outlived_its_delete_is_missed_like_any_other),
        SIM_TEST(draining_empties_a_server),
        SIM_TEST(rebalancing_fills_a_new_server_and_then_rests),
        SIM_TEST(copies_move_to_a_rack_that_joins),
        SIM_TEST(empty_chunks_and_orphans_go_after_gc_delay),
        SIM_TEST(an_inspection_tells_affected_bytes_from_lost_ones),
        SIM_TEST(random_trouble_always_heals),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
