/* Writes to TABLE_XATTRS, which keep the index of tags in step. A tag is an xattr "user.NAME".
 * Neither counts xattrs in the inode. */
#pragma once

#include "master/store/store.h"

#define TAG_PREFIX "user."

void xattr_rows_put(struct txn *txn, uint64_t ino, const char *name, struct bytes value);
bool xattr_rows_delete(struct txn *txn, uint64_t ino, const char *name);

/* The first number in the keys of TABLE_TAGS for this xattr. Others may share it. */
uint64_t xattr_rows_tag(struct txn *txn, const char *name);
