/* How operations change xattrs, and the ACLs among them. As with attr_rules.h, the master and a
 * mount that applies changes ahead of it both use these. Each keeps `xattr_count` of the inode,
 * which the caller saves. */
#pragma once

#include "common/wire/messages.h"

/* Where the xattrs are kept. Values that it returns last as long as the arena. */
struct xattr_table {
    bool (*get)(const struct xattr_table *, uint64_t ino, const char *name, struct bytes *value);
    void (*put)(const struct xattr_table *, uint64_t ino, const char *name, struct bytes value);
    bool (*drop)(const struct xattr_table *, uint64_t ino, const char *name);
    void *context;
    struct arena *arena;
};

bool xattrs_get(const struct xattr_table *table, const struct attr *inode, const char *name,
                struct bytes *value);
void xattrs_put(const struct xattr_table *table, struct attr *inode, const char *name,
                struct bytes value);
void xattrs_drop(const struct xattr_table *table, struct attr *inode, const char *name);

/* attr_for_create, but under the parent's default ACL if it has one. */
struct attr xattrs_inherit(const struct xattr_table *table, const struct attr *parent,
                           const struct op_create *create, uint64_t ino, struct timespec now);

/* For an inode that attr_apply_setattr has changed. */
void xattrs_follow_setattr(const struct xattr_table *table, struct attr *inode,
                           const struct op_setattr *op);

/* attr_drop_privileges, and the file's capabilities go too. */
void xattrs_drop_privileges(const struct xattr_table *table, struct attr *inode);
void xattrs_drop_capability(const struct xattr_table *table, struct attr *inode);

int xattrs_check_lengths(const struct op_setxattr *op, struct error *error);
/* For an operation that has passed that check. If it fails, nothing has changed. It sets no time,
 * and does not limit the size of all xattrs together. */
int xattrs_set(const struct xattr_table *table, struct attr *inode, const struct op_setxattr *op,
               struct error *error);
