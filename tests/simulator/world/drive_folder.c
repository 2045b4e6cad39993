/* A folder holds its names, and for each unflushed change, what they were before. */
#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/drive.h"
#include "tests/simulator/world/now.h"

struct undo {
    uint64_t time;
    struct {
        char *name; /* may be NULL */
        struct inode *inode;
    } before[2];
};

static void point(struct inode *folder, const char *name, struct inode *inode)
{
    struct inode *old = g_tree_lookup(folder->names, name);
    if (inode) {
        inode_use(inode, 1, 0);
        inode->top = folder == folder->drive->root && inode->names ? inode : folder->top;
        g_tree_insert(folder->names, g_strdup(name), inode);
    } else {
        g_tree_remove(folder->names, name);
    }
    if (old)
        inode_use(old, -1, 0);
}

static void undo_free(struct undo *undo)
{
    for (size_t i = 0; i < 2; i++) {
        g_free(undo->before[i].name);
        if (undo->before[i].inode)
            inode_use(undo->before[i].inode, 0, -1);
    }
    g_free(undo);
}

static void settle(struct inode *folder, uint64_t time)
{
    while (folder->unflushed.head && ((struct undo *)folder->unflushed.head->data)->time < time)
        undo_free(g_queue_pop_head(&folder->unflushed));
}

static void write_back(struct inode *folder)
{
    uint64_t time = now();
    settle(folder, time - MIN(time, WRITEBACK_TIME));
}

void folder_change(struct inode *folder, const char *from, const char *to, struct inode *inode)
{
    write_back(folder);
    struct undo *undo = g_new0(struct undo, 1);
    undo->time = now();
    const char *names[] = {from, to};
    for (size_t i = 0; i < 2; i++) {
        if (!names[i])
            continue;
        undo->before[i].name = g_strdup(names[i]);
        undo->before[i].inode = g_tree_lookup(folder->names, names[i]);
        if (undo->before[i].inode)
            inode_use(undo->before[i].inode, 0, 1);
        point(folder, names[i], i == 0 ? NULL : inode);
    }
    g_queue_push_tail(&folder->unflushed, undo);
}

int folder_sync(struct inode *folder)
{
    uint64_t began = now();
    inode_lag(folder);
    int code = drive_access(folder->drive, true);
    if (code == 0)
        settle(folder, began);
    return code;
}

void folder_cut_power(struct inode *folder)
{
    write_back(folder);
    guint surviving = dice_chance(0.5) ? 0 : (guint)dice_between(0, folder->unflushed.length);
    while (folder->unflushed.length > surviving) {
        struct undo *undo = g_queue_pop_tail(&folder->unflushed);
        for (size_t i = 2; i-- > 0;)
            if (undo->before[i].name)
                point(folder, undo->before[i].name, undo->before[i].inode);
        undo_free(undo);
    }
    settle(folder, NEVER);
}
