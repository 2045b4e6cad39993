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

static struct file_lock draw_lock(GRand *dice, uint32_t least_type)
{
    int start = g_rand_int_range(dice, 0, BYTES);
    return (struct file_lock){
        .type = (uint32_t)g_rand_int_range(dice, (int)least_type, LOCK_TYPE_EXCLUSIVE + 1),
        .start = (uint64_t)start,
        .last = (uint64_t)g_rand_int_range(dice, start, BYTES)};
}

static uint32_t type_at(const GArray *list, uint64_t byte)
{
    const struct file_lock other = {
        .owner = 1, .type = LOCK_TYPE_EXCLUSIVE, .start = byte, .last = byte};
    const struct file_lock *found = lock_list_find_conflict(list, &other);
    return found ? found->type : LOCK_TYPE_NONE;
}

static void an_undo_takes_back_what_was_added_and_nothing_else(void **state)
{
    (void)state;
    g_autoptr(GArray) held = g_array_new(FALSE, FALSE, sizeof(struct file_lock));
    g_autoptr(GRand) dice = g_rand_new_with_seed(1);
    for (int round = 0; round < 5000; round++) {
        lock_list_set(held, draw_lock(dice, LOCK_TYPE_NONE));
        const struct file_lock request = draw_lock(dice, LOCK_TYPE_SHARED);
        g_autoptr(GArray) granted = g_array_copy(held);
        if (round % 2)
            lock_list_set(granted, request);
        g_autoptr(GArray) undone = g_array_copy(granted);
        g_autoptr(GArray) steps = lock_list_undo(held, &request);
        for (guint i = 0; i < steps->len; i++)
            lock_list_set(undone, g_array_index(steps, struct file_lock, i));
        for (uint64_t byte = 0; byte < BYTES; byte++)
            assert_int_equal(type_at(undone, byte),
                             MIN(type_at(held, byte), type_at(granted, byte)));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(ranges_split_merge_and_conflict_as_single_bytes_would),
        cmocka_unit_test(an_undo_takes_back_what_was_added_and_nothing_else),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
