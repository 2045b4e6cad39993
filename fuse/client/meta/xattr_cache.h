/* The cached xattrs of nodes, and their table for changes that are applied ahead of the master. */
#pragma once

#include "common/wire/xattr_rules.h"
#include "fuse/client/meta/node.h"

/* In place of those that the node has. The caller accounts for them. */
void xattr_cache_keep(struct node *node, const struct inode_view *inode);

/* Whether all of the node's xattrs are cached, and so few that `growth` more bytes are sure to fit
 * beside them. */
bool xattr_cache_is_whole(const struct node *node, size_t growth);

/* Only for nodes whose xattrs are whole. */
struct xattr_table xattr_cache_table(struct meta *meta, struct arena *arena);
