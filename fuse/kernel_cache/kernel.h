/* What the daemon can tell the kernel unasked. Each call is made without any lock of ours, and each
 * that is not about names makes the kernel ignore the attribute replies and short reads that it
 * crosses. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct kernel {
    void *context;
    /* Never blocks. -ENOENT if the kernel does not have the inode. */
    int (*drop_attr)(void *context, uint64_t ino);
    /* Waits for each page of the range that a read or write has locked, and writes dirty ones
     * back. A length of 0 reaches the end. */
    void (*drop_pages)(void *context, uint64_t ino, uint64_t offset, uint64_t length);
    /* May wait for any call in that directory. */
    void (*drop_name)(void *context, uint64_t parent, const char *name);
    /* Whether it has the next two (Linux 6.18), and checks permissions itself. */
    bool (*can_bar_names)(void *context);
    /* As drop_name, but the dentry stays, with what is mounted on it, and is looked up again. */
    void (*expire_name)(void *context, uint64_t parent, const char *name);
    /* Drops those of the inode's dentries that are not in use. Waits for no call. */
    void (*prune)(void *context, uint64_t ino);
    /* Raises i_size and changes no byte. May wait for the last page, and leaves it empty. */
    void (*raise_size)(void *context, uint64_t ino, uint64_t size);
    /* Whether a direct_io descriptor can have a shared mapping (Linux 6.6). */
    bool (*maps_direct_io)(void *context);
    struct ledger *ledger; /* of its inodes, for a successor; the cache's mutex guards it */
};
