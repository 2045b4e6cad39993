/* The roster's choices of whom to cut, and the bounds on JSON. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <jansson.h>
#include <malloc.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/base/log.h"
#include "common/rpc/mhd/roster.h"
#include "common/wire/json_bounds.h"
#include "common/wire/messages.h"

enum {
    FILES = 256,
    STRANGERS = FILES / 8,
    CALLERS_MAX = 100
};

struct guest {
    int near, far;
    struct seat *seat;
};

struct fixture {
    struct roster *roster;
    struct guest guests[CALLERS_MAX];
    size_t count;
    struct error error;
};

static int start(void **state)
{
    struct fixture *f = *state = g_new0(struct fixture, 1);
    f->roster = roster_new(&(struct http_limits){3, 2, 3600000, 3600000});
    return 0;
}

static int stop(void **state)
{
    struct fixture *f = *state;
    for (size_t i = 0; i < f->count; i++) {
        if (f->guests[i].seat)
            roster_leave(f->roster, f->guests[i].seat);
        close(f->guests[i].near);
        close(f->guests[i].far);
    }
    roster_free(f->roster);
    g_free(f);
    return 0;
}

static struct guest *arrive(struct fixture *f, const char *host)
{
    int ends[2];
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM, 0, ends), 0);
    struct guest *guest = &f->guests[f->count++];
    *guest = (struct guest){ends[0], ends[1], roster_enter(f->roster, ends[0], host)};
    return guest;
}

static struct guest *arrive_busy(struct fixture *f, const char *host, int code)
{
    struct guest *guest = arrive(f, host);
    seat_begin(guest->seat, SEAT_WORKING);
    assert_int_equal(roster_promote(f->roster, guest->seat, &f->error), code);
    return guest;
}

static bool is_cut(const struct guest *guest)
{
    char byte;
    return recv(guest->far, &byte, 1, MSG_DONTWAIT) == 0;
}

static void a_flood_of_strangers_displaces_only_its_own_oldest(void **state)
{
    struct fixture *f = *state;
    struct guest *member = arrive_busy(f, "flood", 0), *other = arrive(f, "other");
    const size_t first = f->count, surplus = 10;
    for (size_t i = 0; i < STRANGERS - 1 + surplus; i++)
        assert_non_null(arrive(f, "flood")->seat);
    assert_false(is_cut(member) || is_cut(other));
    for (size_t i = first; i < f->count; i++)
        assert_int_equal(is_cut(&f->guests[i]), i < first + surplus);
}

static void members_are_limited_and_idle_ones_give_way(void **state)
{
    struct fixture *f = *state;
    struct guest *first = arrive_busy(f, "a", 0), *second = arrive_busy(f, "a", 0);
    struct guest *other = arrive_busy(f, "b", 0);
    arrive_busy(f, "a", -E_BUSY);
    assert_non_null(strstr(f->error.message, "max_peer_connections is 2"));
    arrive_busy(f, "c", -E_BUSY);
    assert_non_null(strstr(f->error.message, "max_connections is 3"));

    seat_begin(other->seat, SEAT_WAITING);
    arrive_busy(f, "a", -E_BUSY);
    assert_false(is_cut(other));
    seat_begin(second->seat, SEAT_WAITING);
    arrive_busy(f, "a", 0);
    assert_true(is_cut(second) && !is_cut(other));
    arrive_busy(f, "c", 0);
    assert_true(is_cut(other) && !is_cut(first));
    roster_leave(f->roster, g_steal_pointer(&first->seat));
    arrive_busy(f, "c", 0);
}

static char *repeat(const char *head, const char *item, size_t count, const char *tail)
{
    GString *text = g_string_new(head);
    for (size_t i = 0; i < count; i++)
        g_string_append_printf(text, "%s%s", i ? "," : "", item);
    return g_string_free(g_string_append(text, tail), false);
}

static int size_up(const char *text, struct json_cost *cost)
{
    return json_bounds_check(json_shape_of(change_request_schema()), text, strlen(text), cost,
                             NULL);
}

static void depth_counts_brackets_outside_strings(void **state)
{
    (void)state;
    struct json_cost cost;
    g_autofree char *deepest = g_strnfill(JSON_DEPTH_MAX, '[');
    g_autofree char *quoted = g_strconcat(deepest, "\"\\\"[{\"", NULL);
    g_autofree char *deeper = g_strconcat(deepest, "\"\\\\\",{", NULL);
    assert_int_equal(size_up(quoted, &cost), 0);
    assert_int_equal(size_up(deeper, &cost), -EINVAL);
    assert_int_equal(size_up("]]]\"\\", &cost), 0);
}

static void the_largest_batch_of_a_mount_fits_twice(void **state)
{
    (void)state;
    const char *extent = "{\"offset\":1099511627776,\"length\":4096,\"chunk\":\"0123456789abcdef\","
                         "\"chunk_offset\":67100000}";
    struct json_cost cost;
    g_autofree char *text =
        repeat("{\"ops\":[{\"commit\":{\"extents\":[", extent, 6 * COMMIT_EXTENTS_MAX, "]}}]}");
    assert_int_equal(size_up(text, &cost), 0);
    g_autofree char *bomb = repeat("{\"ops\":[", "{}", 1 << 19, "]}");
    assert_int_equal(size_up(bomb, &cost), -EMSGSIZE);
}

/* jansson's hooks take no context. */
static size_t allocated, most_allocated;

static void *count_malloc(size_t size)
{
    void *block = malloc(size);
    allocated += malloc_usable_size(block) + sizeof(size_t);
    most_allocated = MAX(most_allocated, allocated);
    return block;
}

static void count_free(void *block)
{
    allocated -= block ? malloc_usable_size(block) + sizeof(size_t) : 0;
    free(block);
}

static void the_estimate_covers_what_the_parser_takes(void **state)
{
    (void)state;
    g_autofree char *letters = g_strnfill(513, 'x'), *string = g_strdup_printf("\"%s\"", letters);
    const char *items[] = {"{}",      "[]",  "0", "\"\"", "0.5", "{\"a\":{\"b\":\"\"}}",
                           "[[[0]]]", string};
    json_set_alloc_funcs(count_malloc, count_free);
    for (size_t i = 0; i < G_N_ELEMENTS(items); i++) {
        for (size_t count = 1; count < 5000; count = count * 8 + 1) {
            g_autofree char *text = repeat("[", items[i], count, "]");
            struct json_cost cost;
            assert_int_equal(size_up(text, &cost), 0);
            most_allocated = 0;
            json_decref(json_loads(text, 0, NULL));
            assert_in_range(most_allocated, 1, cost.peak - cost.kept);
        }
    }
    json_set_alloc_funcs(malloc, free);
}

#define SEATED(test) cmocka_unit_test_setup_teardown(test, start, stop)

int main(void)
{
    INVARIANT(setrlimit(RLIMIT_NOFILE, &(struct rlimit){FILES, FILES}) == 0);
    log_open("test", LOG_LEVEL_ERROR, LOG_TARGET_STDERR);
    const struct CMUnitTest tests[] = {
        SEATED(a_flood_of_strangers_displaces_only_its_own_oldest),
        SEATED(members_are_limited_and_idle_ones_give_way),
        cmocka_unit_test(depth_counts_brackets_outside_strings),
        cmocka_unit_test(the_largest_batch_of_a_mount_fits_twice),
        cmocka_unit_test(the_estimate_covers_what_the_parser_takes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
