#include "fuse/client/locks/mirror.h"

#include "fuse/client/meta/node.h"

static struct delegated_lock_record *find(const struct ledger *ledger, uint64_t reference)
{
    return ledger_find(ledger, RECORD_DELEGATED_LOCK, reference);
}

/* The new list is whole before it takes the place of the old one. A daemon that dies in between
 * leaves a few records that nothing leads to. */
void mirror_update(struct locks *locks, struct lock_file *file)
{
    struct ledger *ledger = locks->core->ledger;
    struct delegation *delegation = &file->delegation;
    uint64_t first = 0, old = delegation->record ? delegation->record->first : 0;
    for (guint i = delegation->list ? delegation->list->len : 0; i-- > 0;) {
        const struct file_lock *lock = &g_array_index(delegation->list, struct file_lock, i);
        first = ledger_reference(
            LEDGER_ADD(ledger, RECORD_DELEGATED_LOCK, struct delegated_lock_record, first,
                       lock->owner, lock->start, lock->last, lock->pid, lock->type, lock->flock));
    }
    if (delegation->list && delegation->record)
        delegation->record->first = first;
    else if (delegation->list)
        delegation->record =
            LEDGER_ADD(ledger, RECORD_DELEGATION, struct delegation_record, file->node->ino, first);
    else if (delegation->record)
        ledger_remove(ledger, g_steal_pointer(&delegation->record));
    for (struct delegated_lock_record *lock; (lock = find(ledger, old));) {
        old = lock->next;
        ledger_remove(ledger, lock);
    }
}

void mirror_inherit(struct locks *locks, struct lock_file *file, struct delegation_record *record)
{
    const struct ledger *ledger = locks->core->ledger;
    struct delegation *delegation = &file->delegation;
    delegation->record = record;
    delegation->list = g_array_new(FALSE, FALSE, sizeof(struct file_lock));
    for (const struct delegated_lock_record *at = find(ledger, record->first); at;
         at = find(ledger, at->next)) {
        const struct file_lock lock = {.owner = at->owner,
                                       .pid = at->pid,
                                       .flock = at->flock,
                                       .type = at->type,
                                       .start = at->start,
                                       .last = at->last};
        g_array_append_val(delegation->list, lock);
    }
}
