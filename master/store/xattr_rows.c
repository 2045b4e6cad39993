#include "master/store/xattr_rows.h"

#include "common/wire/names.h"

uint64_t xattr_rows_tag(struct txn *txn, const char *name)
{
    return name_cookie(store_header(txn)->cluster, name);
}

void xattr_rows_put(struct txn *txn, uint64_t ino, const char *name, struct bytes value)
{
    store_put(txn, TABLE_XATTRS, key_add_name(KEY(ino), name), &(struct xattr_row){value});
    if (g_str_has_prefix(name, TAG_PREFIX))
        store_put(txn, TABLE_TAGS, key_add_name(KEY(xattr_rows_tag(txn, name), ino), name), NULL);
}

bool xattr_rows_delete(struct txn *txn, uint64_t ino, const char *name)
{
    if (g_str_has_prefix(name, TAG_PREFIX))
        store_delete(txn, TABLE_TAGS, key_add_name(KEY(xattr_rows_tag(txn, name), ino), name));
    return store_delete(txn, TABLE_XATTRS, key_add_name(KEY(ino), name));
}
