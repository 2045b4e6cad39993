#include "master/store/inodes.h"

#include <inttypes.h>

/* `base` - `time`, wrapping round, so that doing it twice gives `time` back. An inode's times are
 * mostly close, and small numbers pack short. */
static struct timespec before(struct timespec base, struct timespec time)
{
    enum {
        SECOND = 1000000000
    };
    return (struct timespec){(time_t)((uint64_t)base.tv_sec - (uint64_t)time.tv_sec),
                             (base.tv_nsec - time.tv_nsec + SECOND) % SECOND};
}

/* Turns a row into its stored form, and back. */
static void convert(struct inode_row *row, uint64_t ino)
{
    row->attr.ino = ino;
    row->attr.atime = before(row->attr.ctime, row->attr.atime);
    row->attr.mtime = before(row->attr.ctime, row->attr.mtime);
}

void inodes_poke(struct txn *txn, const struct inode_row *row)
{
    struct inode_row stored = *row;
    convert(&stored, 0);
    store_put(txn, TABLE_INODES, KEY(row->attr.ino), &stored);
}

bool inodes_next(struct scan *scan, struct arena *arena, struct inode_row *row)
{
    if (!scan_next(scan))
        return false;
    scan_row(scan, arena, row);
    convert(row, key_number(&scan->key, 0));
    return true;
}

bool inodes_peek(struct txn *txn, uint64_t ino, struct arena *arena, struct inode_row *row)
{
    bool found = store_get(txn, TABLE_INODES, KEY(ino), arena, row);
    if (found)
        convert(row, ino);
    return found;
}

int inodes_get(struct txn *txn, uint64_t ino, struct arena *arena, struct inode_row *row,
               struct error *error)
{
    if (store_effects(txn))
        store_touch(txn, ino);
    if (!inodes_peek(txn, ino, arena, row))
        return error_set(error, -ESTALE, "inode %" PRIu64 " does not exist", ino);
    return 0;
}

void inodes_put(struct txn *txn, struct inode_row *row, enum inode_change change)
{
    struct touch *touch = store_touch(txn, row->attr.ino);
    if (touch->breaks == 0)
        row->attr.version++;
    touch->breaks |= LEASE_READ | LEASE_EXCLUSIVE;
    if (change == INODE_LOST_NAME)
        touch->breaks |= LEASE_NAME;
    if (change == INODE_NEW_DATA && !touch->data) {
        row->attr.data_version++;
        touch->data = true;
    }
    touch->orphaned = row->attr.nlink == 0 && change == INODE_LOST_NAME;
    inodes_poke(txn, row);
}

void inodes_add(struct txn *txn, struct inode_row *row)
{
    store_header(txn)->inodes++;
    store_touch(txn, row->attr.ino)->created = true;
    inodes_put(txn, row, INODE_CHANGED);
}

void inodes_delete(struct txn *txn, uint64_t ino)
{
    store_header(txn)->inodes--;
    store_touch(txn, ino)->destroyed = true;
    store_delete(txn, TABLE_INODES, KEY(ino));
}
