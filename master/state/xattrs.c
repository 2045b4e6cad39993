#include "master/state/xattrs.h"

#include <linux/limits.h>
#include <string.h>

#include "common/wire/acl.h"
#include "master/state/notes.h"
#include "master/state/protection.h"
#include "master/store/inodes.h"
#include "master/store/xattr_rows.h"

static bool get_row(const struct xattr_table *table, uint64_t ino, const char *name,
                    struct bytes *value)
{
    struct xattr_row row = {0};
    bool found =
        store_get(table->context, TABLE_XATTRS, key_add_name(KEY(ino), name), table->arena, &row);
    *value = row.value;
    return found;
}

static void put_row(const struct xattr_table *table, uint64_t ino, const char *name,
                    struct bytes value)
{
    xattr_rows_put(table->context, ino, name, value);
}

static bool drop_row(const struct xattr_table *table, uint64_t ino, const char *name)
{
    return xattr_rows_delete(table->context, ino, name);
}

const struct xattr_table *xattrs_stored(struct apply *apply)
{
    const struct xattr_table table = {get_row, put_row, drop_row, apply->txn, apply->arena};
    return arena_copy(apply->arena, &table, sizeof table);
}

static bool has_value(struct apply *apply, const struct attr *inode, const char *name,
                      struct bytes value)
{
    struct bytes own;
    return xattrs_get(xattrs_stored(apply), inode, name, &own) && own.length == value.length &&
           (own.length == 0 || memcmp(own.data, value.data, own.length) == 0);
}

bool xattrs_are_same(struct apply *apply, const struct attr *inode, const struct attr *other)
{
    struct scan scan;
    scan_start(&scan, apply->txn, TABLE_XATTRS, KEY(other->ino), 1);
    while (other->xattr_count > 0 && scan_next(&scan)) {
        struct xattr_row row;
        scan_row(&scan, apply->arena, &row);
        if (!has_value(apply, inode, key_name(&scan.key, 1), row.value))
            return false;
    }
    return inode->xattr_count == other->xattr_count;
}

bool xattrs_match(struct apply *apply, struct attr *inode, const struct attr *model)
{
    const struct xattr_table *table = xattrs_stored(apply);
    bool changed = false;
    struct bytes own;
    struct scan scan;
    scan_start(&scan, apply->txn, TABLE_XATTRS, KEY(inode->ino), 1);
    while (inode->xattr_count > 0 && scan_next(&scan)) {
        if (!xattrs_get(table, model, key_name(&scan.key, 1), &own)) {
            xattrs_drop(table, inode, key_name(&scan.key, 1));
            changed = true;
        }
    }
    scan_start(&scan, apply->txn, TABLE_XATTRS, KEY(model->ino), 1);
    while (model->xattr_count > 0 && scan_next(&scan)) {
        struct xattr_row row;
        scan_row(&scan, apply->arena, &row);
        if (!has_value(apply, inode, key_name(&scan.key, 1), row.value)) {
            xattrs_put(table, inode, key_name(&scan.key, 1), row.value);
            changed = true;
        }
    }
    return changed;
}

static int check_totals(struct apply *apply, uint64_t ino)
{
    SCOPED_ARENA(arena);
    size_t names = 0;
    size_t values = 0;
    struct scan scan;
    for (scan_start(&scan, apply->txn, TABLE_XATTRS, KEY(ino), 1); scan_next(&scan);) {
        struct xattr_row row;
        scan_row(&scan, &arena, &row);
        names += strlen(key_name(&scan.key, 1)) + 1;
        values += row.value.length;
    }
    if (names > XATTR_LIST_MAX || names + values > XATTR_TOTAL_MAX)
        return error_set(apply->error, -ENOSPC, "the inode has no room for more xattrs");
    return 0;
}

int apply_setxattr(struct apply *apply, const struct op_setxattr *op)
{
    struct inode_row inode;
    int code = xattrs_check_lengths(op, apply->error);
    if (code == 0)
        code = inodes_get(apply->txn, op->ino, apply->arena, &inode, apply->error);
    /* The kernel removes that one before an append. */
    if (code == 0)
        code = op->remove && strcmp(op->name, CAPABILITY_XATTR) == 0
                   ? protection_check_addition(apply, &inode.attr)
                   : protection_check(apply, &inode.attr);
    if (code == 0)
        code = xattrs_set(xattrs_stored(apply), &inode.attr, op, apply->error);
    if (code == 0 && !op->remove)
        code = check_totals(apply, op->ino);
    if (code < 0)
        return code;
    inode.attr.ctime = apply->now;
    inodes_put(apply->txn, &inode, INODE_CHANGED);
    notes_add_inode(apply, "attrib", &inode);
    return 0;
}
