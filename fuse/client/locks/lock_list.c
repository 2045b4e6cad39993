#include "fuse/client/locks/lock_list.h"

const struct file_lock *lock_list_find_conflict(const GArray *list, const struct file_lock *wanted)
{
    for (guint i = 0; wanted->type != LOCK_TYPE_NONE && i < list->len; i++)
        if (lock_conflicts(&g_array_index(list, struct file_lock, i), wanted))
            return &g_array_index(list, struct file_lock, i);
    return NULL;
}

static void add_part(GArray *list, struct file_lock lock, uint64_t start, uint64_t last)
{
    lock.start = start;
    lock.last = last;
    g_array_append_val(list, lock);
}

uint64_t lock_list_set(GArray *list, struct file_lock wanted)
{
    const uint64_t start = wanted.start, last = wanted.last;
    for (guint i = list->len; i-- > 0;) {
        const struct file_lock old = g_array_index(list, struct file_lock, i);
        if (!lock_same_owner(&old, &wanted) || old.start > last + 1 || old.last + 1 < start)
            continue;
        g_array_remove_index(list, i);
        if (old.type == wanted.type) {
            wanted.start = MIN(wanted.start, old.start);
            wanted.last = MAX(wanted.last, old.last);
            continue;
        }
        if (old.start < start)
            add_part(list, old, old.start, start - 1);
        if (old.last > last)
            add_part(list, old, last + 1, old.last);
    }
    if (wanted.type != LOCK_TYPE_NONE)
        g_array_append_val(list, wanted);
    uint64_t count = 0;
    for (guint i = 0; i < list->len; i++)
        count += lock_same_owner(&g_array_index(list, struct file_lock, i), &wanted);
    return count;
}
