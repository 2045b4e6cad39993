/* Asking the master about inodes, and taking its answers into the cache. */
#pragma once

#include "fuse/client/meta/node.h"
#include "fuse/client/meta/recall.h"
#include "fuse/client/session/change.h"

struct view_query {
    const struct route *route;
    struct view_request request; /* `session` is filled in */
    struct arena *arena;
    /* Out: */
    struct ticket ticket;
    struct view view; /* has one inode at least, whose extents have been unpacked */
};

/* Afterwards, and until the mutex is dropped, each inode of the view has a node that is no older
 * than this call. */
int view_fetch(struct meta *meta, const struct caller *caller, struct view_query *query);

/* Makes the attributes of a pinned node no older than this call. */
int view_refresh(struct meta *meta, const struct caller *caller, struct node *node);

/* Makes all extents in the range known, as of the node's version afterwards. They stay until the
 * mutex is dropped. The node must be pinned, and others may be evicted. */
int view_map(struct meta *meta, const struct caller *caller, struct node *node,
             struct file_range range);

/* The master moves bytes without a recall, and old chunks may stay for long. So whoever finds a
 * file slow to read calls this. Now and then it asks for a replay, in the background. */
void view_seek_moves(struct meta *meta, struct node *node);

/* Takes in the result of our own successful operation. `ticket` is from before it was sent. */
void view_take_result(struct meta *meta, const struct change *change, const struct ticket *ticket,
                      size_t index);

/* Records a name, if it is true of the version of `directory` that is cached. */
void view_set_name(struct meta *meta, struct node *directory, const struct entry *entry);

/* Fills in the contents that follow from the attributes alone: those of an empty inode. */
void view_infer_contents(struct meta *meta, struct node *node);

/* Has the node's xattrs cached, once its queued changes are done. */
int view_fetch_xattrs(struct meta *meta, const struct caller *caller, struct node *node);
