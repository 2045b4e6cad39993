/* Which chunkservers hold the metalog, and how far chunks may be deleted. */
#include "master/metalog/holders.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

#define SCOPED_SET(name, wanted)                                                                   \
    struct holders_of_metalog name __attribute__((cleanup(holders_clear)));                        \
    holders_init(&name, wanted)

struct call {
    uint64_t id;
    const char *host, *rack, *zone;
    uint64_t position; /* of its file; 0 without one */
    bool draining, pressed, others_awaited, outdated;
};

static bool greet(struct holders_of_metalog *set, struct call call)
{
    g_autofree char *name = g_strdup_printf("server%d", (int)call.id);
    const struct server_info info = {.id = call.id,
                                     .address = name,
                                     .host = call.host ? call.host : name,
                                     .rack = call.rack ? call.rack : "",
                                     .zone = call.zone ? call.zone : ""};
    struct metalog_point kept = {.file = call.position, .position = call.position};
    return holders_greet(
        set, &(struct metalog_caller){&info, call.draining, call.pressed, call.others_awaited},
        &(struct heartbeat){.metalog = call.outdated ? NULL : &kept});
}

static struct holder *find(struct holders_of_metalog *set, uint64_t id)
{
    return g_hash_table_lookup(set->callers, &id);
}

static void follow(struct holders_of_metalog *set, struct call call, uint64_t position)
{
    assert_true(greet(set, call));
    holders_note_file(set, find(set, call.id), true, position);
}

static void holders_are_on_different_hosts_and_then_racks(void **state)
{
    (void)state;
    SCOPED_SET(set, 2);
    follow(&set, (struct call){1, .host = "a", .rack = "r1"}, 5);
    assert_false(greet(&set, (struct call){2, .host = "a", .rack = "r1"}));
    follow(&set, (struct call){3, .host = "b", .rack = "r1"}, 5);
    assert_false(greet(&set, (struct call){4, .host = "c", .rack = "r1"}));
    assert_true(greet(&set, (struct call){5, .host = "d", .rack = "r2"}));
    assert_int_equal(holders_count_copies(&set, false), 2);
    follow(&set, (struct call){5, .host = "d", .rack = "r2"}, 5);
    assert_int_equal(set.members->len, 2);
    assert_true(find(&set, 5)->holds);
    assert_false(greet(&set, (struct call){6, .host = "e", .rack = "r3"}));
}

static void holders_move_to_a_zone_that_appears_and_then_stay(void **state)
{
    (void)state;
    SCOPED_SET(set, 3);
    const struct call calls[] = {
        {1, .rack = "r1", .zone = "east"}, {2, .rack = "r2", .zone = "east"},
        {3, .rack = "r3", .zone = "east"}, {4, .rack = "r1", .zone = "west"},
        {5, .rack = "r2", .zone = "west"}, {6, .rack = "r4", .zone = "east"}};
    for (size_t i = 0; i < 3; i++)
        follow(&set, calls[i], 5);
    assert_true(greet(&set, calls[3]));
    assert_int_equal(holders_count_copies(&set, false), 3);
    follow(&set, calls[3], 5);
    assert_int_equal(set.members->len, 3);
    for (size_t i = 0; i < G_N_ELEMENTS(calls); i++)
        assert_int_equal(greet(&set, calls[i]), i >= 1 && i <= 3);

    follow(&set, (struct call){7, .zone = "north"}, 5);
    assert_int_equal(set.members->len, 3);
    assert_true(find(&set, 4)->holds);
}

static void a_draining_holder_stays_until_it_is_replaced(void **state)
{
    (void)state;
    SCOPED_SET(set, 1);
    follow(&set, (struct call){.id = 1}, 5);
    assert_true(greet(&set, (struct call){1, .draining = true}));
    assert_true(greet(&set, (struct call){.id = 2}));
    assert_true(find(&set, 1)->holds);
    follow(&set, (struct call){.id = 2}, 5);
    assert_false(greet(&set, (struct call){1, .draining = true}));
}

static void deletes_wait_for_the_slowest_holder_until_it_is_silent(void **state)
{
    (void)state;
    SCOPED_SET(set, 2);
    follow(&set, (struct call){.id = 1}, 9);
    follow(&set, (struct call){.id = 2}, 4);
    assert_int_equal(holders_secured(&set, 10), 4);
    set.now += HOLDER_SILENCE_MS + 1;
    find(&set, 1)->polled_at = set.now;
    assert_true(greet(&set, (struct call){.id = 1}));
    assert_int_equal(holders_secured(&set, 10), 9);
}

static void a_restarted_master_waits_for_its_old_holders(void **state)
{
    (void)state;
    SCOPED_SET(set, 2);
    assert_false(greet(&set, (struct call){1, .others_awaited = true}));
    assert_true(greet(&set, (struct call){2, .position = 7, .others_awaited = true}));
    assert_int_equal(holders_secured(&set, 10), 0);
    assert_true(greet(&set, (struct call){3, .position = 8, .others_awaited = true}));
    assert_int_equal(holders_secured(&set, 10), 7);
}

static void without_a_copy_chunks_go_only_for_room_or_if_none_can_be_kept(void **state)
{
    (void)state;
    SCOPED_SET(set, 1);
    assert_false(greet(&set, (struct call){1, .outdated = true}));
    assert_int_equal(holders_secured(&set, 10), 10);
    assert_true(greet(&set, (struct call){.id = 2}));
    assert_int_equal(holders_secured(&set, 10), 0);
    holders_note_failure(&set, find(&set, 2), true, 0);
    assert_int_equal(holders_secured(&set, 10), 0);
    assert_true(greet(&set, (struct call){3, .pressed = true}));
    assert_int_equal(holders_secured(&set, 10), 10);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(holders_are_on_different_hosts_and_then_racks),
        cmocka_unit_test(holders_move_to_a_zone_that_appears_and_then_stay),
        cmocka_unit_test(a_draining_holder_stays_until_it_is_replaced),
        cmocka_unit_test(deletes_wait_for_the_slowest_holder_until_it_is_silent),
        cmocka_unit_test(a_restarted_master_waits_for_its_old_holders),
        cmocka_unit_test(without_a_copy_chunks_go_only_for_room_or_if_none_can_be_kept),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
