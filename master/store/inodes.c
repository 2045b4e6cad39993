#include "master/store/inodes.h"

#include <inttypes.h>

bool inodes_peek(struct txn *txn, uint64_t ino, struct arena *arena, struct inode_row *row)
{
    return store_get(txn, TABLE_INODES, KEY(ino), arena, row);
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
    store_put(txn, TABLE_INODES, KEY(row->attr.ino), row);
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
