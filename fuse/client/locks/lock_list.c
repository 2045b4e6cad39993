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

static void set_part(GArray *list, const struct file_lock *request, const struct file_lock *part,
                     uint32_t type)
{
    struct file_lock lock = *request;
    lock.start = MAX(part->start, request->start);
    lock.last = MIN(part->last, request->last);
    lock.type = type;
    if (lock.start <= lock.last)
        lock_list_set(list, lock);
}

GArray *lock_list_undo(const GArray *held, const struct file_lock *request)
{
    /* A list has no unlocks, so until the end an exclusive lock stands for one. */
    GArray *steps = g_array_new(FALSE, FALSE, sizeof(struct file_lock));
    set_part(steps, request, request, LOCK_TYPE_EXCLUSIVE);
    for (guint i = 0; i < held->len; i++) {
        const struct file_lock *old = &g_array_index(held, struct file_lock, i);
        bool raised = old->type == LOCK_TYPE_SHARED && request->type == LOCK_TYPE_EXCLUSIVE;
        set_part(steps, request, old, raised ? LOCK_TYPE_SHARED : LOCK_TYPE_NONE);
    }
    for (guint i = 0; i < steps->len; i++)
        if (g_array_index(steps, struct file_lock, i).type == LOCK_TYPE_EXCLUSIVE)
            g_array_index(steps, struct file_lock, i).type = LOCK_TYPE_NONE;
    return steps;
}
