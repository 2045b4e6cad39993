#include "tests/simulator/world/drive.h"

#include <errno.h>
#include <string.h>

#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/knobs.h"
#include "tests/simulator/world/node.h"

struct drive *drive_new(void)
{
    struct drive *drive = g_new0(struct drive, 1);
    drive->capacity = UINT64_C(64) << 30;
    drive->descriptors = g_ptr_array_new();
    drive->root = inode_new(drive, true);
    inode_use(drive->root, 1, 0);
    return drive;
}

uint64_t drive_free_bytes(const struct drive *drive)
{
    return drive->full ? 0 : drive->capacity - MIN(drive->used, drive->capacity);
}

int drive_access(struct drive *drive, bool flush)
{
    uint64_t time = dice_below((uint64_t)drive->delay);
    if (flush) {
        fiber_wake_all(&node_current()->stirring);
        uint64_t usual = knob_number("flush_us", "100|500|500|5000") * US;
        time += dice_between(usual / 2, 2 * usual);
    }
    if (time)
        fiber_sleep(time);
    else
        fiber_preempt();
    return dice_chance(drive->error_percent / 100.0) ? -EIO : 0;
}

void inode_lag(const struct inode *inode)
{
    const struct inode *top = inode->top;
    for (uint64_t began = now(); top && now() - began < top->lag;)
        fiber_sleep(MIN(top->lag - (now() - began), SECOND));
}

void drive_close_all(struct drive *drive)
{
    while (drive->descriptors->len > 0) {
        g_autofree struct descriptor *descriptor =
            g_ptr_array_steal_index(drive->descriptors, drive->descriptors->len - 1);
        if (descriptor)
            inode_use(descriptor->inode, -1, 0);
    }
}

static void cut_below(struct inode *inode)
{
    if (!inode->names) {
        file_cut_power(inode);
        return;
    }
    folder_cut_power(inode);
    for (GTreeNode *at = g_tree_node_first(inode->names); at; at = g_tree_node_next(at))
        cut_below(g_tree_node_value(at));
}

void drive_cut_power(struct drive *drive)
{
    cut_below(drive->root);
}

static int compare_names(const void *a, const void *b, void *unused)
{
    (void)unused;
    return strcmp(a, b);
}

struct inode *inode_new(struct drive *drive, bool folder)
{
    struct inode *inode = g_new0(struct inode, 1);
    inode->drive = drive;
    inode->number = ++drive->last_number;
    inode->names = folder ? g_tree_new_full(compare_names, NULL, g_free, NULL) : NULL;
    return inode;
}

void inode_use(struct inode *inode, int users, int ghosts)
{
    inode->users += (unsigned)users;
    inode->ghosts += (unsigned)ghosts;
    uint64_t blocks = (MAX(inode->size, inode->reserved) + DRIVE_BLOCK - 1) / DRIVE_BLOCK;
    uint64_t charge = inode->users ? blocks * DRIVE_BLOCK : 0;
    inode->drive->used += charge - inode->charged;
    inode->charged = charge;
    if (inode->users + inode->ghosts == 0 && !inode->names) {
        file_clear(inode);
        g_free(inode);
    }
}
