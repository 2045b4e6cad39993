/* The cached xattrs of a node, if they are all *plain*: no other operation depends on them, or
 * changes them, as with an ACL or a capability. */
#pragma once

#include "fuse/client/meta/node.h"

/* True if it has none. False, too, if they are not cached. */
bool plain_xattrs_only(const struct node *node);

/* Does to the node's xattrs and their count what the master will. False, and nothing changes,
 * unless all stay plain and few, and the operation is sure to succeed. */
bool plain_xattrs_apply(struct meta *meta, struct node *node, const struct op_setxattr *op);
