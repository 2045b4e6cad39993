/* A client without threads is a daemon that stands still whenever the test sleeps. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "fuse/client/state.h"

enum {
    INO = 7,
    OLD_SIZE = 1 << 20,
    NEW_SIZE = 100,
    PAGE = 4096,
    STALL_US = 600 * 1000,
};

struct scene {
    struct client client;
    struct file file;
    struct handle handle;
};

/* A file that is open with pages, and that the kernel takes for larger than it is. */
static int set_up(void **state)
{
    struct scene *scene = g_new0(struct scene, 1);
    struct client *client = &scene->client;
    client->shown = shown_table_new();
    nodes_init(client);
    shown_enter_root(client, INO);
    scene->file = (struct file){.node = node_pin(client, INO), .cached_opens = 1};
    scene->file.node->file = scene->handle.file = &scene->file;
    shrink_note_size(client, INO, OLD_SIZE);
    *state = scene;
    return 0;
}

static int tear_down(void **state)
{
    struct scene *scene = *state;
    nodes_free(&scene->client);
    g_hash_table_destroy(scene->client.shown);
    g_free(scene);
    return 0;
}

static bool answers(struct scene *scene, size_t wanted)
{
    return shrink_allows_answer(&scene->client, &scene->handle, wanted, NEW_SIZE,
                                shrink_now(&scene->client));
}

static bool drops(struct scene *scene)
{
    if (!shrink_begin_drop(&scene->client, INO))
        return false;
    shrink_end_drop(&scene->client, INO);
    return true;
}

static void a_stall_does_not_use_up_the_calm_for_a_second_try(void **state)
{
    assert_false(answers(*state, OLD_SIZE));
    g_usleep(STALL_US);
    assert_false(drops(*state));
    assert_true(answers(*state, PAGE));
}

static void a_read_that_waited_through_a_stall_may_have_crossed_with_a_drop(void **state)
{
    assert_true(drops(*state));
    g_usleep(STALL_US);
    assert_false(answers(*state, PAGE));
    assert_true(answers(*state, PAGE));
}

static void ticks_are_asked_for_until_the_calm_is_over(void **state)
{
    struct scene *scene = *state;
    struct jobs *jobs = &scene->client.jobs;
    pthread_cond_init(&jobs->wake, NULL);
    jobs->due_ms = UINT64_MAX;
    assert_false(answers(scene, OLD_SIZE));
    for (int ticks = 0; jobs->due_ms != UINT64_MAX; ticks++) {
        assert_in_range(ticks, 0, 100);
        while (clock_ms() < jobs->due_ms)
            g_usleep(1000);
        jobs->due_ms = UINT64_MAX;
        shrink_tick(&scene->client);
    }
    assert_true(drops(scene));
}

int main(void)
{
#define IN_SCENE(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        IN_SCENE(a_stall_does_not_use_up_the_calm_for_a_second_try),
        IN_SCENE(a_read_that_waited_through_a_stall_may_have_crossed_with_a_drop),
        IN_SCENE(ticks_are_asked_for_until_the_calm_is_over),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
