/* The locks that a mount grants by itself, against a model that keeps each byte. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "fuse/client/locks/lock_list.h"

enum {
    OWNERS = 3,
    BYTES = 24
};

static bool is_refused(uint32_t model[OWNERS][BYTES], const struct file_lock *lock)
{
    for (uint64_t owner = 0; owner < OWNERS && lock->type != LOCK_TYPE_NONE; owner++)
        for (uint64_t byte = lock->start; byte <= lock->last && owner != lock->owner; byte++)
            if (model[owner][byte] != LOCK_TYPE_NONE &&
                MAX(model[owner][byte], lock->type) == LOCK_TYPE_EXCLUSIVE)
                return true;
    return false;
}

static void ranges_split_merge_and_conflict_as_single_bytes_would(void **state)
{
    (void)state;
    uint32_t model[OWNERS][BYTES] = {0};
    g_autoptr(GArray) list = g_array_new(FALSE, FALSE, sizeof(struct file_lock));
    g_autoptr(GRand) dice = g_rand_new_with_seed(1);
    for (int step = 0; step < 20000; step++) {
        int start = g_rand_int_range(dice, 0, BYTES);
        const struct file_lock lock = {
            .owner = (uint64_t)g_rand_int_range(dice, 0, OWNERS),
            .type = (uint32_t)g_rand_int_range(dice, 0, LOCK_TYPE_EXCLUSIVE + 1),
            .start = (uint64_t)start,
            .last = (uint64_t)g_rand_int_range(dice, start, MIN(start + 8, BYTES))};
        bool refused = is_refused(model, &lock);
        assert_int_equal(lock_list_find_conflict(list, &lock) != NULL, refused);
        if (refused)
            continue;
        uint32_t *own = model[lock.owner];
        uint64_t runs = 0;
        for (uint64_t byte = 0; byte < BYTES; byte++) {
            own[byte] = lock.start <= byte && byte <= lock.last ? lock.type : own[byte];
            runs += own[byte] != LOCK_TYPE_NONE && (byte == 0 || own[byte - 1] != own[byte]);
        }
        assert_int_equal(lock_list_set(list, lock), runs);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(ranges_split_merge_and_conflict_as_single_bytes_would),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
