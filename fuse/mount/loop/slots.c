#include "fuse/mount/loop/slots.h"

#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    HEADER_BYTES = 256,
    SLOT_BYTES = REQUEST_BYTES + (64 << 10), /* a multiple of any page size */
    INTERRUPT_BIT = 1,                       /* of a request's `unique` */
};

_Static_assert(sizeof(struct slot_header) <= HEADER_BYTES, "the header must fit");

struct slots {
    int file;
    GPtrArray *all;
    GPtrArray *unused; /* the last was used last */
    size_t head;       /* the bytes at the start of a slot that are never freed */
    size_t touched;    /* of all */
};

void robust_mutex_init(pthread_mutex_t *mutex)
{
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    INVARIANT(pthread_mutex_init(mutex, &attributes) == 0);
    pthread_mutexattr_destroy(&attributes);
}

void robust_mutex_lock(pthread_mutex_t *mutex)
{
    if (pthread_mutex_lock(mutex) == EOWNERDEAD)
        pthread_mutex_consistent(mutex);
}

void slot_enter_gate(const struct slot *slot)
{
    robust_mutex_lock(&slot->header->gate);
}

void slot_leave_gate(const struct slot *slot)
{
    pthread_mutex_unlock(&slot->header->gate);
}

void slots_await_gates(struct slots *slots)
{
    for (guint i = 0; i < slots->all->len; i++) {
        slot_enter_gate(slots->all->pdata[i]);
        slot_leave_gate(slots->all->pdata[i]);
    }
}

static struct slot *map_next(struct slots *slots)
{
    char *bytes = mmap(NULL, SLOT_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, slots->file,
                       (off_t)slots->all->len * SLOT_BYTES);
    if (bytes == MAP_FAILED)
        return NULL;
    madvise(bytes, SLOT_BYTES, MADV_NOHUGEPAGE);
    struct slot *slot = g_new(struct slot, 1);
    *slot = (struct slot){.header = (struct slot_header *)bytes,
                          .request = (struct fuse_in_header *)(bytes + HEADER_BYTES),
                          .number = slots->all->len};
    g_ptr_array_add(slots->all, slot);
    return slot;
}

/* This answers an INTERRUPT of the request with "again", which the kernel refuses with ENOENT
 * unless it waits for that request. If there has been an interrupt, it sends that once more. */
static bool is_unanswered(int device, const struct fuse_in_header *request)
{
    struct fuse_out_header again = {sizeof again, -EAGAIN, request->unique | INTERRUPT_BIT};
    return request->unique && !(request->unique & INTERRUPT_BIT) &&
           (write(device, &again, sizeof again) >= 0 || errno == EINVAL);
}

int slots_open(int file, int device, GQueue *unanswered, struct slots **result, struct error *error)
{
    struct stat status;
    if (fstat(file, &status) < 0)
        return error_from_errno(error, "the memory for requests");
    struct slots *slots = g_new(struct slots, 1);
    *slots = (struct slots){.file = file,
                            .all = g_ptr_array_new(),
                            .unused = g_ptr_array_new(),
                            .head = (size_t)MAX(getpagesize(), 8192)};
    while (slots->all->len < status.st_size / SLOT_BYTES) {
        if (!map_next(slots)) {
            int code = error_from_errno(error, "the memory for requests");
            slots_close(slots);
            return code;
        }
    }
    slots_await_gates(slots);
    for (guint i = slots->all->len; i-- > 0;) {
        struct slot *slot = slots->all->pdata[i];
        robust_mutex_init(&slot->header->gate);
        slot->holds = 1;
        slot->touched = SLOT_BYTES - slots->head;
        slots->touched += slot->touched;
        slot->inherited = is_unanswered(device, slot->request);
        if (slot->inherited && slot->header->opcode)
            slot->request->opcode = slot->header->opcode;
        if (slot->inherited)
            g_queue_push_tail(unanswered, slot);
        else
            slots_put(slots, slot, 0);
    }
    *result = slots;
    return 0;
}

void slots_close(struct slots *slots)
{
    for (guint i = 0; i < slots->all->len; i++) {
        struct slot *slot = slots->all->pdata[i];
        munmap(slot->header, SLOT_BYTES);
        g_free(slot);
    }
    g_ptr_array_free(slots->all, true);
    g_ptr_array_free(slots->unused, true);
    g_free(slots);
}

struct slot *slots_take(struct slots *slots)
{
    struct slot *slot = NULL;
    if (slots->unused->len)
        slot = g_ptr_array_steal_index(slots->unused, slots->unused->len - 1);
    else if (ftruncate(slots->file, (off_t)(slots->all->len + 1) * SLOT_BYTES) == 0 &&
             (slot = map_next(slots)))
        robust_mutex_init(&slot->header->gate);
    if (!slot)
        return NULL;
    slot->request->unique = 0;
    slot->header->opcode = 0;
    slot->header->spilled = false;
    memset(slot->header->note, 0, sizeof slot->header->note);
    slot->holds = 1;
    slot->inherited = false;
    return slot;
}

size_t slots_note_request(struct slots *slots, struct slot *slot)
{
    size_t end = HEADER_BYTES + slot->request->len, bulk = end - MIN(end, slots->head);
    slot->header->opcode = slot->opcode = slot->request->opcode;
    slots->touched += MAX(bulk, slot->touched) - slot->touched;
    slot->touched = MAX(bulk, slot->touched);
    return bulk;
}

void slots_shrink(struct slots *slots, struct slot *slot)
{
    if (slot->touched)
        madvise((char *)slot->header + slots->head, slot->touched, MADV_REMOVE);
    slots->touched -= slot->touched;
    slot->touched = 0;
}

void slots_put(struct slots *slots, struct slot *slot, size_t keep)
{
    if (--slot->holds > 0)
        return;
    if (slots->touched > keep)
        slots_shrink(slots, slot);
    g_ptr_array_add(slots->unused, slot);
}

void slots_shrink_unused(struct slots *slots)
{
    for (guint i = 0; i < slots->unused->len; i++)
        slots_shrink(slots, slots->unused->pdata[i]);
}
