/* What the master must know before it has a chunk encoded, and its fragments audited. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "master/cluster/reports.h"
#include "master/cluster/stripes.h"
#include "simulation.h"

enum {
    CODING = 201,
    FRAGMENTS = 3,
    FRAGMENT_SLICES = SIM_SLICES / 2,
};

static struct sim *start(void **state)
{
    struct sim *sim = *state;
    sim->settings.copies = 2;
    sim_restart_master(sim);
    sim_add_hosts(sim, FRAGMENTS);
    sim_write_sealed(sim, 1);
    sim->rows[1].policy = CODING;
    chunk_update(sim->census, 1, &sim->rows[1]);
    return sim;
}

/* As a server tells of it that has restarted since it made it. */
static void add_unread_fragment(struct sim *sim, uint32_t index)
{
    uint64_t id = 2 + index;
    struct chunk_row row = {.sealed = true,
                            .length = (uint64_t)FRAGMENT_SLICES * SLICE_PAYLOAD,
                            .coding = CODING,
                            .whole = 1,
                            .index = index};
    struct chunk_report report = {.chunk = id, .slices = FRAGMENT_SLICES, .sealed = true};
    chunk_update(sim->census, id, &row);
    sim->servers[index].copies[id] =
        (struct sim_copy){.present = true, .sealed = true, .slices = FRAGMENT_SLICES, .content = 5};
    reports_take_chunks(sim->census, sim_known(sim, &sim->servers[index]), &report, 1);
}

static void the_audit_waits_for_the_sha256_of_every_fragment(void **state)
{
    struct sim *sim = start(state);
    const struct stripe *draft =
        stripe_begin_draft(sim->census, chunk_find(sim->census, 1), CODING);
    for (uint32_t i = 0; i < FRAGMENTS; i++)
        add_unread_fragment(sim, i);
    sim_plan(sim);
    for (size_t beats = 0; draft->audit == AUDIT_DUE && beats < 20; beats++)
        sim_heartbeat(sim, &sim->servers[beats % FRAGMENTS]);
    assert_int_equal(draft->audit, AUDIT_RUNNING);
    for (uint32_t i = 0; i < FRAGMENTS; i++)
        assert_int_equal(sim->rows[2 + i].sha256.length, 32);
}

static void a_sha256_that_was_never_stored_is_fetched_again_before_encoding(void **state)
{
    struct sim *sim = start(state);
    sim->rows[1].sha256 = (struct bytes){0};
    chunk_find(sim->census, 1)->digest_stored = false; /* as when the queue was full */
    sim_plan(sim);
    assert_int_equal(sim->census->to_encode.count, 0);
    sim_run(sim, 4);
    assert_int_equal(sim->rows[1].sha256.length, 32);
    assert_int_equal(sim->census->to_encode.count, 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SIM_TEST(the_audit_waits_for_the_sha256_of_every_fragment),
        SIM_TEST(a_sha256_that_was_never_stored_is_fetched_again_before_encoding),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
