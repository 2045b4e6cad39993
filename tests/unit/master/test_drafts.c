/* What the master must know before it has a chunk encoded, and its fragments audited; and the
 * way back to copies. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "master/chunks/census/reports.h"
#include "master/chunks/census/stripes.h"
#include "master/chunks/compact/victims.h"
#include "master/chunks/encode/encoding.h"
#include "master/chunks/repair/repair.h"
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

static void a_chunk_that_cannot_be_encoded_holds_up_no_other(void **state)
{
    struct sim *sim = start(state);
    struct op_add_fragments op;
    for (int i = 0; i < 8; i++) {
        stripe_begin_draft(sim->census, chunk_find(sim->census, 1), CODING);
        encoding_note_begun(sim->census, 1); /* without fragments */
    }
    sim_write_sealed(sim, 1);
    sim->rows[2].policy = CODING;
    chunk_update(sim->census, 2, &sim->rows[2]);
    sim_run(sim, 2);
    assert_int_equal(sim->census->to_encode.count, 1);
    assert_true(encoding_can_begin(sim->census) && encoding_begin(sim->census, &op));
    assert_int_equal(op.chunk, 2);
    sim_run(sim, 64);
    assert_true(encoding_can_begin(sim->census) && encoding_begin(sim->census, &op));
    assert_int_equal(op.chunk, 1);
}

/* Chunk 1 wants more copies than there are hosts, and is read from a stripe that lacks one part. */
static struct chunk *go_back_to_copies(struct sim *sim)
{
    static uint64_t fragments[FRAGMENTS] = {2, 3, 4};
    for (uint32_t i = 0; i < FRAGMENTS - 1; i++)
        add_unread_fragment(sim, i);
    sim->rows[1].policy = FRAGMENTS + 1;
    sim->rows[1].coding = CODING;
    sim->rows[1].fragments = fragments;
    sim->rows[1].fragments_count = FRAGMENTS;
    chunk_update(sim->census, 1, &sim->rows[1]);
    return chunk_find(sim->census, 1);
}

static void the_way_back_to_copies_is_urgent_while_neither_form_is_safe(void **state)
{
    struct sim *sim = start(state);
    struct chunk *chunk = go_back_to_copies(sim);
    struct tally tally = health_tally(sim->census, chunk);
    assert_int_equal(repair_urgency(sim->census, chunk, &tally), URGENCY_TWO_COPIES);
}

static void fragments_are_repaired_while_no_more_copies_can_be_made(void **state)
{
    struct sim *sim = *state;
    sim_add_hosts(sim, FRAGMENTS);
    sim_write_sealed(sim, 1);
    go_back_to_copies(sim);
    sim_plan(sim);
    struct chunk *lost = chunk_find(sim->census, 4);
    assert_true(lost->copy_count == 1 && chunk_copies(lost)->busy);
}

static enum prospect judge(struct sim *sim)
{
    chunk_update(sim->census, 1, &sim->rows[1]);
    return victims_judge(sim->census, chunk_find(sim->census, 1), true);
}

static void copies_beside_a_stripe_promise_room_only_if_they_can_go(void **state)
{
    struct sim *sim = start(state);
    add_unread_fragment(sim, FRAGMENTS - 1);
    struct chunk *chunk = go_back_to_copies(sim);
    sim->rows[1].policy = CODING;
    chunk->repair.health = HEALTH_OK;
    assert_int_equal(judge(sim), PROSPECT_LATER);
    chunk->repair.health = HEALTH_DEGRADED;
    assert_int_equal(judge(sim), PROSPECT_NONE);

    sim_add_hosts(sim, 1);
    sim->rows[1].policy = CODING + 1;
    chunk->repair.health = HEALTH_OK;
    assert_int_equal(judge(sim), PROSPECT_LATER);
    chunk->erasure.cramped = true;
    assert_int_equal(judge(sim), PROSPECT_NONE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SIM_TEST(the_audit_waits_for_the_sha256_of_every_fragment),
        SIM_TEST(a_sha256_that_was_never_stored_is_fetched_again_before_encoding),
        SIM_TEST(a_chunk_that_cannot_be_encoded_holds_up_no_other),
        SIM_TEST(the_way_back_to_copies_is_urgent_while_neither_form_is_safe),
        SIM_TEST(fragments_are_repaired_while_no_more_copies_can_be_made),
        SIM_TEST(copies_beside_a_stripe_promise_room_only_if_they_can_go),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
