/* Extended attributes, and the ACLs among them. */
#include "master/state/xattrs.h"

#include <linux/limits.h>
#include <string.h>
#include <sys/stat.h>

#include "common/wire/acl.h"
#include "common/wire/attr_rules.h"
#include "master/state/notes.h"
#include "master/state/protection.h"
#include "master/store/inodes.h"
#include "master/store/xattr_rows.h"

static bool get(struct apply *apply, const struct attr *inode, const char *name,
                struct bytes *value)
{
    struct xattr_row row = {0};
    bool found = inode->xattr_count > 0 &&
                 store_get(apply->txn, TABLE_XATTRS, key_add_name(KEY(inode->ino), name),
                           apply->arena, &row);
    *value = row.value;
    return found;
}

static void put(struct apply *apply, struct attr *inode, const char *name, struct bytes value)
{
    const struct key *key = key_add_name(KEY(inode->ino), name);
    if (!store_get(apply->txn, TABLE_XATTRS, key, NULL, NULL))
        inode->xattr_count++;
    xattr_rows_put(apply->txn, inode->ino, name, value);
}

static void drop(struct apply *apply, struct attr *inode, const char *name)
{
    if (inode->xattr_count > 0 && xattr_rows_delete(apply->txn, inode->ino, name))
        inode->xattr_count--;
}

struct attr xattrs_inherit(struct apply *apply, const struct attr *parent,
                           const struct op_create *create, uint64_t ino)
{
    struct bytes acl;
    if (S_ISLNK(create->mode) || !get(apply, parent, ACL_DEFAULT_XATTR, &acl))
        return attr_for_create(parent, create, ino, apply->now);

    struct op_create masked = *create;
    masked.umask = ~acl_permissions(acl);
    struct attr inode = attr_for_create(parent, &masked, ino, apply->now);
    if (acl_is_extended(acl))
        put(apply, &inode, ACL_ACCESS_XATTR, acl_with_mode(acl, inode.mode, apply->arena));
    if (S_ISDIR(inode.mode))
        put(apply, &inode, ACL_DEFAULT_XATTR, acl);
    return inode;
}

void xattrs_follow_mode(struct apply *apply, struct attr *inode)
{
    struct bytes acl;
    if (get(apply, inode, ACL_ACCESS_XATTR, &acl))
        put(apply, inode, ACL_ACCESS_XATTR, acl_with_mode(acl, inode->mode, apply->arena));
}

static bool has_value(struct apply *apply, const struct attr *inode, const char *name,
                      struct bytes value)
{
    struct bytes own;
    return get(apply, inode, name, &own) && own.length == value.length &&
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
    bool changed = false;
    struct bytes own;
    struct scan scan;
    scan_start(&scan, apply->txn, TABLE_XATTRS, KEY(inode->ino), 1);
    while (inode->xattr_count > 0 && scan_next(&scan)) {
        if (!get(apply, model, key_name(&scan.key, 1), &own)) {
            drop(apply, inode, key_name(&scan.key, 1));
            changed = true;
        }
    }
    scan_start(&scan, apply->txn, TABLE_XATTRS, KEY(model->ino), 1);
    while (model->xattr_count > 0 && scan_next(&scan)) {
        struct xattr_row row;
        scan_row(&scan, apply->arena, &row);
        if (!has_value(apply, inode, key_name(&scan.key, 1), row.value)) {
            put(apply, inode, key_name(&scan.key, 1), row.value);
            changed = true;
        }
    }
    return changed;
}

void xattrs_drop_privileges(struct apply *apply, struct attr *inode)
{
    attr_drop_privileges(inode);
    xattrs_drop_capability(apply, inode);
}

void xattrs_drop_capability(struct apply *apply, struct attr *inode)
{
    if (!S_ISDIR(inode->mode))
        drop(apply, inode, CAPABILITY_XATTR);
}

/* As on Linux, `must_be_new` and `must_exist` mean nothing for an ACL. */
static int set_acl(struct apply *apply, struct attr *inode, const struct op_setxattr *op)
{
    bool access = strcmp(op->name, ACL_ACCESS_XATTR) == 0;
    if (S_ISLNK(inode->mode))
        return error_set(apply->error, -EOPNOTSUPP, "a symlink has no ACL");
    if (op->remove || acl_is_empty(op->value)) {
        drop(apply, inode, op->name);
        return 0;
    }
    int code = acl_check(op->value, apply->error);
    if (code < 0)
        return code;
    if (!access && !S_ISDIR(inode->mode))
        return error_set(apply->error, -EACCES, "only a directory has a default ACL");

    if (access) {
        uint32_t replaced = ACCESSPERMS | (op->drop_setgid ? S_ISGID : 0);
        inode->mode = (inode->mode & ~replaced) | acl_permissions(op->value);
    }
    if (access && !acl_is_extended(op->value))
        drop(apply, inode, op->name);
    else
        put(apply, inode, op->name, op->value);
    return 0;
}

static int check_name(const char *name, const struct attr *inode, struct error *error)
{
    bool user = g_str_has_prefix(name, "user.");
    if (!user && !g_str_has_prefix(name, "trusted.") && !g_str_has_prefix(name, "security."))
        return error_set(error, -EOPNOTSUPP, "the xattr %s is in no known namespace", name);
    if (strchr(name, '.')[1] == '\0')
        return error_set(error, -EINVAL, "the xattr %s has only a namespace", name);
    if (user && !S_ISREG(inode->mode) && !S_ISDIR(inode->mode))
        return error_set(error, -EPERM, "only files and directories have user xattrs");
    return 0;
}

static int set_plain(struct apply *apply, struct attr *inode, const struct op_setxattr *op)
{
    int code = check_name(op->name, inode, apply->error);
    if (code < 0)
        return code;
    struct bytes old;
    bool exists = get(apply, inode, op->name, &old);
    if (!exists && (op->remove || op->must_exist))
        return error_set(apply->error, -ENODATA, "there is no xattr %s", op->name);
    if (exists && op->must_be_new && !op->remove)
        return error_set(apply->error, -EEXIST, "the xattr %s exists", op->name);
    if (op->remove)
        drop(apply, inode, op->name);
    else
        put(apply, inode, op->name, op->value);
    return 0;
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
    if (op->name[0] == '\0' || strlen(op->name) > XATTR_NAME_MAX)
        return error_set(apply->error, -ERANGE, "an xattr's name has 1 to %d bytes",
                         XATTR_NAME_MAX);
    if (op->value.length > XATTR_VALUE_MAX)
        return error_set(apply->error, -E2BIG, "an xattr's value has at most %d bytes",
                         XATTR_VALUE_MAX);
    struct inode_row inode;
    int code = inodes_get(apply->txn, op->ino, apply->arena, &inode, apply->error);
    /* The kernel removes that one before an append. */
    if (code == 0)
        code = op->remove && strcmp(op->name, CAPABILITY_XATTR) == 0
                   ? protection_check_addition(apply, &inode.attr)
                   : protection_check(apply, &inode.attr);
    if (code < 0)
        return code;

    if (strcmp(op->name, ACL_ACCESS_XATTR) == 0 || strcmp(op->name, ACL_DEFAULT_XATTR) == 0)
        code = set_acl(apply, &inode.attr, op);
    else
        code = set_plain(apply, &inode.attr, op);
    if (code == 0 && !op->remove)
        code = check_totals(apply, op->ino);
    if (code < 0)
        return code;
    inode.attr.ctime = apply->now;
    inodes_put(apply->txn, &inode, INODE_CHANGED);
    notes_add_inode(apply, "attrib", &inode);
    return 0;
}
