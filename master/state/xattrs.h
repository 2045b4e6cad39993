/* What other operations do to xattrs. Each keeps `xattr_count` of the inode, which the caller
 * saves. */
#pragma once

#include "master/state/apply.h"

/* attr_for_create, but under the parent's default ACL if it has one. */
struct attr xattrs_inherit(struct apply *apply, const struct attr *parent,
                           const struct op_create *create, uint64_t ino);

/* Brings the access ACL, if there is one, in step with the mode. */
void xattrs_follow_mode(struct apply *apply, struct attr *inode);

bool xattrs_are_same(struct apply *apply, const struct attr *inode, const struct attr *other);

/* Makes the xattrs those of `model`. False if they were already. */
bool xattrs_match(struct apply *apply, struct attr *inode, const struct attr *model);

/* attr_drop_privileges, and the file's capabilities go too. */
void xattrs_drop_privileges(struct apply *apply, struct attr *inode);
void xattrs_drop_capability(struct apply *apply, struct attr *inode);
