#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "fuse/client/meta/extent_map.h"

enum {
    SIZE = 200
};

struct byte {
    bool known;
    uint64_t chunk, chunk_offset;
};

static void check(const struct extent_map *map, const struct byte *model)
{
    uint32_t runs = 0;
    for (uint64_t at = 0; at < SIZE; at++) {
        const struct byte *byte = &model[at];
        struct extent found;
        assert_int_equal(extent_map_find(map, at, &found), byte->known);
        if (!byte->known)
            continue;
        assert_int_equal(found.chunk, byte->chunk);
        assert_int_equal(found.chunk_offset, byte->chunk_offset);
        runs += !at || !byte[-1].known || byte[-1].chunk != byte->chunk ||
                (byte->chunk && byte[-1].chunk_offset + 1 != byte->chunk_offset);
    }
    assert_int_equal(map->count, runs);
}

static void random_puts_match_a_plain_array_and_merge(void **state)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (int round = 0; round < 200; round++) {
        struct extent_map map = {0};
        struct byte model[SIZE] = {0};
        for (int step = 0; step < 40; step++) {
            struct extent extent = {.offset = g_rand_int_range(random, 0, SIZE - 30),
                                    .length = g_rand_int_range(random, 0, 30),
                                    .chunk = g_rand_int_range(random, 0, 3)};
            if (extent.chunk)
                extent.chunk_offset = extent.offset + g_rand_int_range(random, 0, 2);
            extent_map_put(&map, &extent);
            for (uint64_t i = 0; i < extent.length; i++)
                model[extent.offset + i] =
                    (struct byte){true, extent.chunk, extent.chunk ? extent.chunk_offset + i : 0};
            check(&map, model);
        }
        extent_map_clear(&map);
    }
}

static void a_view_makes_the_holes_between_its_extents_known(void **state)
{
    struct extent_map map = {0};
    struct extent found, stored = {.offset = 10, .length = 5, .chunk = 7};
    struct inode_view view = {.extents = &stored, .extents_count = 1, .mapped_to = 20};
    extent_map_put_view(&map, &view);
    assert_true(extent_map_find(&map, 16, &found) && !found.chunk && found.length == 4);
    assert_false(extent_map_find(&map, 20, &found) || extent_map_is_whole(&map));
    extent_map_put_view(&map, &(struct inode_view){.mapped_from = 20, .mapped_to = FILE_SIZE_MAX});
    assert_true(extent_map_is_whole(&map));
    assert_int_equal(extent_map_allocated(&map), 5);
    extent_map_clear(&map);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(random_puts_match_a_plain_array_and_merge),
        cmocka_unit_test(a_view_makes_the_holes_between_its_extents_known),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
