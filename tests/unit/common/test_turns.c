/* How a server's threads are shared among its callers. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "common/rpc/http_turns.h"

enum {
    MOST = 4,
    MOST_OF_ONE = 3,
    FLOOD = 100
};

struct request {
    struct waker waker;
    struct http_turn turn;
    bool woken;
};

static void wake(struct waker *waker)
{
    ((struct request *)waker)->woken = true;
}

static bool ask(struct http_turns *turns, struct request *request, uint64_t caller)
{
    request->waker.wake = wake;
    return http_turns_take(turns, &request->turn, caller, &request->waker);
}

static void a_flood_waits_behind_itself_and_nobody_else_does(void **state)
{
    (void)state;
    struct http_turns *turns = http_turns_new(MOST, MOST_OF_ONE);
    struct request flood[FLOOD] = {0}, other = {0}, late = {0};
    for (size_t i = 0; i < FLOOD; i++)
        assert_int_equal(ask(turns, &flood[i], 1), i < MOST_OF_ONE);
    assert_true(ask(turns, &other, 2));
    assert_false(ask(turns, &late, 3));

    http_turns_leave(turns, &flood[0].turn);
    assert_true(late.woken && ask(turns, &late, 3));
    assert_false(flood[MOST_OF_ONE].woken);
    http_turns_leave(turns, &flood[MOST_OF_ONE].turn); /* it gives up */
    http_turns_leave(turns, &late.turn);
    assert_true(flood[MOST_OF_ONE + 1].woken);
    http_turns_leave(turns, &other.turn);
    assert_false(flood[MOST_OF_ONE + 2].woken);

    for (size_t i = 0; i < FLOOD; i++) {
        assert_true(i == 0 || i == MOST_OF_ONE || ask(turns, &flood[i], 1));
        http_turns_leave(turns, &flood[i].turn);
    }
    http_turns_free(turns);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_flood_waits_behind_itself_and_nobody_else_does),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
