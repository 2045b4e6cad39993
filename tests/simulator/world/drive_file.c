/* A file holds what its readers see, and for each unflushed write, what was there before. */
#include <errno.h>
#include <string.h>
#include <sys/mman.h>

#include "common/base/error.h"
#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/drive.h"
#include "tests/simulator/world/now.h"

enum {
    SECTOR = 512,
    MAPPED_ROOM = 1 << 30,
};

struct undo {
    uint64_t time, offset, length, size_before;
    bool abandoned; /* a flush has failed, so it never reaches the disk */
    bool through;   /* it was written through to the disk */
    size_t kept;    /* of the old bytes; the rest were past the end */
    char old[];
};

void *__real_mmap64(void *, size_t, int, int, int, off_t);

/* Forgets how to undo what was written before `time`. */
static void settle(struct inode *file, uint64_t time)
{
    for (GList *link = file->unflushed.head, *next; link; link = next) {
        struct undo *undo = link->data;
        next = link->next;
        if (undo->time >= time)
            break;
        if (!undo->abandoned) {
            g_queue_delete_link(&file->unflushed, link);
            g_free(undo);
        }
    }
}

static void write_back(struct inode *file)
{
    uint64_t time = now();
    settle(file, time - MIN(time, WRITEBACK_TIME));
}

static void set_size(struct inode *file, uint64_t size)
{
    if (size > file->room) {
        INVARIANT(!file->mapped);
        file->room = MAX(size, 2 * file->room);
        file->data = g_realloc(file->data, file->room);
    }
    if (size > file->size)
        memset(file->data + file->size, 0, size - file->size);
    file->size = size;
    inode_use(file, 0, 0);
}

static bool fits(const struct inode *file, uint64_t size)
{
    return size <= file->charged + drive_free_bytes(file->drive);
}

static struct undo *remember(struct inode *file, uint64_t offset, size_t length)
{
    write_back(file);
    for (GList *link = file->unflushed.head; link; link = link->next) {
        struct undo *undo = link->data;
        if (undo->abandoned && undo->offset < offset + length &&
            offset < undo->offset + undo->length)
            undo->abandoned = false; /* its pages are dirty again */
    }
    size_t kept = offset < file->size ? MIN(length, file->size - offset) : 0;
    struct undo *undo = g_malloc(sizeof *undo + kept);
    *undo = (struct undo){now(), offset, length, file->size, false, false, kept};
    if (kept)
        memcpy(undo->old, file->data + offset, kept);
    g_queue_push_tail(&file->unflushed, undo);
    return undo;
}

/* What was written through to the disk is not undone along with the writes before it. */
static void keep_through_undos(struct inode *file, uint64_t offset, const char *data, size_t length)
{
    for (GList *link = file->unflushed.head; link; link = link->next) {
        struct undo *undo = link->data;
        undo->size_before = MAX(undo->size_before, offset + length);
        uint64_t from = MAX(offset, undo->offset);
        uint64_t to = MIN(offset + length, undo->offset + undo->length);
        if (from >= to)
            continue;
        undo = link->data = g_realloc(undo, sizeof *undo + undo->length);
        memset(undo->old + undo->kept, 0, undo->length - undo->kept);
        undo->kept = undo->length;
        memcpy(undo->old + (from - undo->offset), data + (from - offset), to - from);
    }
}

int file_write(struct inode *file, uint64_t offset, const void *data, size_t length, bool flush)
{
    inode_lag(file);
    int code = drive_access(file->drive, false);
    if (code == 0 && !fits(file, offset + length))
        code = -ENOSPC;
    if (code || length == 0)
        return code;
    uint64_t time = remember(file, offset, length)->time;
    set_size(file, MAX(file->size, offset + length));
    memcpy(file->data + offset, data, length);
    if (!flush)
        return 0;
    code = drive_access(file->drive, true);
    for (GList *link = file->unflushed.head; link; link = link->next) {
        struct undo *undo = link->data;
        *(code ? &undo->abandoned : &undo->through) |= undo->time == time;
    }
    if (code == 0)
        keep_through_undos(file, offset, data, length);
    return code;
}

int file_reserve(struct inode *file, uint64_t size)
{
    if (!fits(file, size))
        return -ENOSPC;
    file->reserved = MAX(file->reserved, size);
    inode_use(file, 0, 0);
    return 0;
}

/* A journal makes this all or nothing. Here it is always all. */
void file_resize(struct inode *file, uint64_t size)
{
    for (GList *link = file->unflushed.head; link; link = link->next) {
        struct undo *undo = link->data;
        undo->size_before = size;
    }
    file->reserved = MIN(file->reserved, size);
    set_size(file, size);
}

int file_flush(struct inode *file)
{
    uint64_t began = now();
    inode_lag(file);
    int code = drive_access(file->drive, true);
    if (code == 0)
        settle(file, began);
    for (GList *link = file->unflushed.head; code && link; link = link->next) {
        struct undo *undo = link->data;
        undo->abandoned |= undo->time < began;
    }
    return code;
}

/* Each `grain` of the write is undone with that probability. */
static void revert(struct inode *file, const struct undo *undo, uint64_t grain, double probability)
{
    uint64_t end = MIN(undo->offset + undo->length, file->size);
    for (uint64_t at = undo->offset, next; at < end; at = next) {
        next = MIN(at - at % grain + grain, end);
        if (!dice_chance(probability))
            continue;
        uint64_t skip = at - undo->offset;
        memset(file->data + at, 0, next - at);
        if (skip < undo->kept)
            memcpy(file->data + at, undo->old + skip, MIN(next - at, undo->kept - skip));
    }
}

/* All of each block that the write touched, also what it did not change. */
static void garble(struct inode *file, uint64_t offset, uint64_t length)
{
    uint64_t end = MIN(offset + length, file->size);
    for (uint64_t at = offset - offset % DRIVE_BLOCK; at < end; at += DRIVE_BLOCK)
        if (dice_chance(0.5))
            dice_fill(file->data + at, MIN(DRIVE_BLOCK, file->size - at));
}

void file_drop_cache(struct inode *file)
{
    for (GList *link = file->unflushed.tail, *previous; link; link = previous) {
        struct undo *undo = link->data;
        previous = link->prev;
        if (undo->abandoned) {
            revert(file, undo, DRIVE_BLOCK, 1);
            g_queue_delete_link(&file->unflushed, link);
            g_free(undo);
        }
    }
}

void file_cut_power(struct inode *file)
{
    write_back(file);
    file_drop_cache(file);
    const double losses[] = {1, 1, 0.5, 0.1, 0};
    double loss = losses[dice_below(G_N_ELEMENTS(losses))];
    uint64_t grain = dice_chance(0.5) ? SECTOR : DRIVE_BLOCK, size = file->size;
    bool shrinks = dice_chance(0.5);
    bool garbles = file->drive->garbles && dice_chance(0.5);
    while (file->unflushed.tail) {
        g_autofree struct undo *undo = g_queue_pop_tail(&file->unflushed);
        revert(file, undo, grain, loss);
        if (garbles && !undo->through)
            garble(file, undo->offset, undo->length);
        if (shrinks && dice_chance(loss))
            size = MIN(size, undo->size_before);
    }
    set_size(file, size);
}

char *file_map(struct inode *file)
{
    if (!file->mapped) {
        char *memory = __real_mmap64(NULL, MAPPED_ROOM, PROT_READ | PROT_WRITE,
                                     MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
        INVARIANT(memory != MAP_FAILED && file->size <= MAPPED_ROOM);
        if (file->size)
            memcpy(memory, file->data, file->size);
        g_free(file->data);
        file->data = memory;
        file->room = MAPPED_ROOM;
        file->mapped = true;
    }
    return file->data;
}

void file_clear(struct inode *file)
{
    g_queue_clear_full(&file->unflushed, g_free);
    if (!file->mapped)
        g_free(file->data);
}
