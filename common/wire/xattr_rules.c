#include "common/wire/xattr_rules.h"

#include <linux/limits.h>
#include <string.h>
#include <sys/stat.h>

#include "common/wire/acl.h"
#include "common/wire/attr_rules.h"

bool xattrs_get(const struct xattr_table *table, const struct attr *inode, const char *name,
                struct bytes *value)
{
    *value = (struct bytes){0};
    return inode->xattr_count > 0 && table->get(table, inode->ino, name, value);
}

void xattrs_put(const struct xattr_table *table, struct attr *inode, const char *name,
                struct bytes value)
{
    if (!table->get(table, inode->ino, name, &(struct bytes){0}))
        inode->xattr_count++;
    table->put(table, inode->ino, name, value);
}

void xattrs_drop(const struct xattr_table *table, struct attr *inode, const char *name)
{
    if (inode->xattr_count > 0 && table->drop(table, inode->ino, name))
        inode->xattr_count--;
}

struct attr xattrs_inherit(const struct xattr_table *table, const struct attr *parent,
                           const struct op_create *create, uint64_t ino, struct timespec now)
{
    struct bytes acl;
    if (S_ISLNK(create->mode) || !xattrs_get(table, parent, ACL_DEFAULT_XATTR, &acl))
        return attr_for_create(parent, create, ino, now);

    struct op_create masked = *create;
    masked.umask = ~acl_permissions(acl);
    struct attr inode = attr_for_create(parent, &masked, ino, now);
    if (acl_is_extended(acl))
        xattrs_put(table, &inode, ACL_ACCESS_XATTR, acl_with_mode(acl, inode.mode, table->arena));
    if (S_ISDIR(inode.mode))
        xattrs_put(table, &inode, ACL_DEFAULT_XATTR, acl);
    return inode;
}

void xattrs_follow_setattr(const struct xattr_table *table, struct attr *inode,
                           const struct op_setattr *op)
{
    struct bytes acl;
    if ((op->set & SET_MODE) && xattrs_get(table, inode, ACL_ACCESS_XATTR, &acl))
        xattrs_put(table, inode, ACL_ACCESS_XATTR, acl_with_mode(acl, inode->mode, table->arena));
    if (op->drop_privileges)
        xattrs_drop_privileges(table, inode);
}

void xattrs_drop_privileges(const struct xattr_table *table, struct attr *inode)
{
    attr_drop_privileges(inode);
    xattrs_drop_capability(table, inode);
}

void xattrs_drop_capability(const struct xattr_table *table, struct attr *inode)
{
    if (!S_ISDIR(inode->mode))
        xattrs_drop(table, inode, CAPABILITY_XATTR);
}

/* As on Linux, `must_be_new` and `must_exist` mean nothing for an ACL. */
static int set_acl(const struct xattr_table *table, struct attr *inode,
                   const struct op_setxattr *op, struct error *error)
{
    bool access = strcmp(op->name, ACL_ACCESS_XATTR) == 0;
    if (S_ISLNK(inode->mode))
        return error_set(error, -EOPNOTSUPP, "a symlink has no ACL");
    if (op->remove || acl_is_empty(op->value)) {
        xattrs_drop(table, inode, op->name);
        return 0;
    }
    int code = acl_check(op->value, error);
    if (code < 0)
        return code;
    if (!access && !S_ISDIR(inode->mode))
        return error_set(error, -EACCES, "only a directory has a default ACL");

    if (access) {
        uint32_t replaced = ACCESSPERMS | (op->drop_setgid ? S_ISGID : 0);
        inode->mode = (inode->mode & ~replaced) | acl_permissions(op->value);
    }
    if (access && !acl_is_extended(op->value))
        xattrs_drop(table, inode, op->name);
    else
        xattrs_put(table, inode, op->name, op->value);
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

static int set_plain(const struct xattr_table *table, struct attr *inode,
                     const struct op_setxattr *op, struct error *error)
{
    int code = check_name(op->name, inode, error);
    if (code < 0)
        return code;
    struct bytes old;
    bool exists = xattrs_get(table, inode, op->name, &old);
    if (!exists && (op->remove || op->must_exist))
        return error_set(error, -ENODATA, "there is no xattr %s", op->name);
    if (exists && op->must_be_new && !op->remove)
        return error_set(error, -EEXIST, "the xattr %s exists", op->name);
    if (op->remove)
        xattrs_drop(table, inode, op->name);
    else
        xattrs_put(table, inode, op->name, op->value);
    return 0;
}

int xattrs_check_lengths(const struct op_setxattr *op, struct error *error)
{
    if (op->name[0] == '\0' || strlen(op->name) > XATTR_NAME_MAX)
        return error_set(error, -ERANGE, "an xattr's name has 1 to %d bytes", XATTR_NAME_MAX);
    if (op->value.length > XATTR_VALUE_MAX)
        return error_set(error, -E2BIG, "an xattr's value has at most %d bytes", XATTR_VALUE_MAX);
    return 0;
}

int xattrs_set(const struct xattr_table *table, struct attr *inode, const struct op_setxattr *op,
               struct error *error)
{
    bool acl = strcmp(op->name, ACL_ACCESS_XATTR) == 0 || strcmp(op->name, ACL_DEFAULT_XATTR) == 0;
    return (acl ? set_acl : set_plain)(table, inode, op, error);
}
