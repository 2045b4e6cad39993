/* The parts of the store that need no disk. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <string.h>

#include "chunkd/store/chunk_index.h"
#include "chunkd/store/range_set.h"

static void a_range_set_agrees_with_a_plain_model(void **state)
{
    (void)state;
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (int round = 0; round < 200; round++) {
        struct range_set set = {0};
        char model[70] = {0};
        for (int i = 0; i < 100; i++) {
            uint32_t first = g_rand_int(random) % 60, count = 1 + g_rand_int(random) % 4;
            bool is_free = !memchr(model + first, 1, count);
            assert_int_equal(range_set_add(&set, first, first + count), is_free);
            if (is_free)
                memset(model + first, 1, count);
            assert_int_equal(range_set_first_gap(&set), strlen(model));
        }
        range_set_clear(&set);
    }
}

static void only_names_that_the_server_makes_are_chunks(void **state)
{
    (void)state;
    struct chunk_label label;
    assert_true(chunk_file_parse_name("ffffffffffffffff.open", &label));
    assert_true(label.id == UINT64_MAX && label.kind == CHUNK_FILE_OPEN);
    assert_true(chunk_file_parse_name("00000000000000a7.262144.sealed", &label));
    assert_true(label.id == 0xa7 && label.kind == CHUNK_FILE_SEALED && label.number == 262144);
    const char *others[] = {"",
                            "..",
                            "a7.open",
                            "0000000000000000.open",
                            "00000000000000A7.open",
                            "00000000000000a7.open~",
                            "00000000000000a7.",
                            "00000000000000a7.sealed",
                            "00000000000000a7.03.sealed",
                            "00000000000000a7.262145.sealed",
                            "00000000000000a7.4294967297.sealed",
                            "00000000000000a7.3.sealed.bak"};
    for (size_t i = 0; i < G_N_ELEMENTS(others); i++)
        assert_false(chunk_file_parse_name(others[i], &label));
}

enum {
    MODEL_CHUNKS = 40,
};

/* One heartbeat, applied to `heard`: each chunk's slices plus 1, or 0 for none. */
static bool hear(struct chunk_index *index, struct heartbeat beat, uint32_t *heard,
                 uint64_t *page_to)
{
    SCOPED_ARENA(arena);
    bool complete = chunk_index_report(index, 3, &arena, &beat);
    for (uint64_t id = beat.page_from; beat.page && id <= MIN(beat.page_to, MODEL_CHUNKS); id++)
        heard[id] = 0;
    for (size_t i = 0; i < beat.chunks_count; i++)
        heard[beat.chunks[i].chunk] = beat.chunks[i].gone ? 0 : beat.chunks[i].slices + 1;
    *page_to = beat.page_to;
    return complete;
}

static void the_master_ends_up_knowing_every_chunk_though_heartbeats_are_lost(void **state)
{
    (void)state;
    g_autoptr(GRand) random = g_rand_new_with_seed(2);
    struct wakeup wakeup;
    wakeup_init(&wakeup);
    struct chunk_index *index = chunk_index_new(&wakeup);
    struct disk disk = {.state = DISK_SERVING};
    uint32_t held[MODEL_CHUNKS + 1] = {0}, heard[MODEL_CHUNKS + 1] = {0}, lost[MODEL_CHUNKS + 1];
    uint64_t page_to = UINT64_MAX, ignored;
    for (int i = 0; i < 5000; i++) {
        struct heartbeat beat = {.page = g_rand_boolean(random), .page_from = page_to + 1};
        bool answered = g_rand_boolean(random);
        hear(index, beat, answered ? heard : lost, answered && beat.page ? &page_to : &ignored);
        uint64_t id = 1 + g_rand_int(random) % MODEL_CHUNKS;
        held[id] = g_rand_int(random) % 4;
        struct stored_chunk chunk = {.label.id = id, .disk = &disk, .slices = held[id] - 1};
        if (held[id])
            chunk_index_put(index, &chunk, NEWS_ROUTINE, NULL);
        else
            chunk_index_remove(index, id);
        if (answered)
            chunk_index_reported(index);
        if (i % 50)
            continue;
        while (!hear(index, (struct heartbeat){0}, heard, &ignored))
            chunk_index_reported(index);
        assert_memory_equal(heard, held, sizeof held);
    }
    disk.state = DISK_FAILED;
    chunk_index_remove_disk(index, &disk);
    assert_false(chunk_index_put(index, &(struct stored_chunk){.disk = &disk}, NEWS_NONE, NULL));
    assert_true(disk.chunks == 0 && disk.used == 0);
    chunk_index_free(index);
    wakeup_destroy(&wakeup);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_range_set_agrees_with_a_plain_model),
        cmocka_unit_test(only_names_that_the_server_makes_are_chunks),
        cmocka_unit_test(the_master_ends_up_knowing_every_chunk_though_heartbeats_are_lost),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
