#include "fuse/mount/loop/slots.h"

#include <glib.h>
#include <sys/mman.h>
#include <unistd.h>

struct slots {
    GPtrArray *unused; /* the last was used last */
    size_t head;       /* the bytes at the start of a slot that are never freed */
    size_t touched;    /* of all */
    uint32_t count;
};

struct slots *slots_new(void)
{
    struct slots *slots = g_new(struct slots, 1);
    *slots = (struct slots){.unused = g_ptr_array_new(), .head = (size_t)MAX(getpagesize(), 8192)};
    return slots;
}

void slots_free(struct slots *slots)
{
    for (guint i = 0; i < slots->unused->len; i++) {
        struct slot *slot = slots->unused->pdata[i];
        munmap(slot->request, SLOT_ROOM);
        g_free(slot);
    }
    g_ptr_array_free(slots->unused, true);
    g_free(slots);
}

struct slot *slots_take(struct slots *slots)
{
    if (slots->unused->len)
        return g_ptr_array_steal_index(slots->unused, slots->unused->len - 1);
    void *room = mmap(NULL, SLOT_ROOM, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (room == MAP_FAILED)
        return NULL;
    madvise(room, SLOT_ROOM, MADV_NOHUGEPAGE);
    struct slot *slot = g_new0(struct slot, 1);
    slot->request = room;
    slot->number = slots->count++;
    return slot;
}

size_t slots_note_request(struct slots *slots, struct slot *slot)
{
    size_t bulk = slot->request->len - MIN(slot->request->len, slots->head);
    slot->opcode = slot->request->opcode;
    slots->touched += MAX(bulk, slot->touched) - slot->touched;
    slot->touched = MAX(bulk, slot->touched);
    return bulk;
}

void slots_shrink(struct slots *slots, struct slot *slot)
{
    if (slot->touched)
        madvise((char *)slot->request + slots->head, slot->touched, MADV_DONTNEED);
    slots->touched -= slot->touched;
    slot->touched = 0;
}

void slots_put(struct slots *slots, struct slot *slot, size_t keep)
{
    if (slots->touched > keep)
        slots_shrink(slots, slot);
    g_ptr_array_add(slots->unused, slot);
}

void slots_shrink_unused(struct slots *slots)
{
    for (guint i = 0; i < slots->unused->len; i++)
        slots_shrink(slots, slots->unused->pdata[i]);
}
