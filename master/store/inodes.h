/* The rows of inodes. In an operation, every read and change is recorded in its effects, and that
 * alone decides which leases are recalled. */
#pragma once

#include "master/store/store.h"

/* -ESTALE if there is none. In an operation, -EROFS for one that is not live. */
int inodes_get(struct txn *txn, uint64_t ino, struct arena *arena, struct inode_row *row,
               struct error *error);
/* Records nothing: for work that depends on nothing that a lease covers. The number of a
 * layer, from the chunk index, gives the inode in that snapshot. */
bool inodes_peek(struct txn *txn, uint64_t ino, struct arena *arena, struct inode_row *row);
/* As inodes_peek, for a number from outside: one in a snapshot must be within its tree. */
bool inodes_find(struct txn *txn, uint64_t ino, struct arena *arena, struct inode_row *row);
/* Saves a row as it is, recording nothing: only for atime, or an inode that no session can see. */
void inodes_poke(struct txn *txn, const struct inode_row *row);
/* scan_next_intact for TABLE_INODES, whose rows scan_row would leave in their stored form. */
bool inodes_next(struct scan *scan, struct arena *arena, struct inode_row *row);

enum inode_change {
    INODE_CHANGED = 0,
    INODE_NEW_DATA = 1,  /* its bytes or its size changed */
    INODE_LOST_NAME = 2, /* a name that led to it went away */
};

/* Saves a changed row. The one place where `version` and `data_version` rise, once an operation. */
void inodes_put(struct txn *txn, struct inode_row *row, enum inode_change change);
void inodes_add(struct txn *txn, struct inode_row *row);
void inodes_delete(struct txn *txn, uint64_t ino);

/* What the inode adds to the header's `preallocated`. */
uint64_t inodes_preallocated(const struct inode_row *row);
