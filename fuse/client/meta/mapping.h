/* What a node knows of its file's extents.
 *
 * 1. `known` has a data version. Whatever it says of a range that has not changed since that
 *    version is right, though the master may have moved the bytes.
 * 2. That is the node's own version, unless the mapping is `lagging`. Only then is it of no use to
 *    a read, until the master has replayed the changes since. See view.def.
 * 3. Any range may be forgotten, except while it is held or the node has changes queued. */
#pragma once

#include "fuse/client/meta/extent_map.h"
#include "fuse/client/meta/meta.h"

struct node;

struct mapping {
    struct extent_map known;
    struct extent_map former; /* what earlier versions had; for client_read_former */
    bool lagging;
    uint64_t version;  /* while it is lagging */
    uint64_t position; /* of the master's log, as of which moves have been heard of */
    uint64_t heard_ms; /* when that was, or when they were last asked for */
    uint64_t spacing;  /* bytes for each extent in the last page; 0 before the first */
    GSList *holds;     /* struct file_range */
    GList *link;       /* among the mappings that are large enough to evict from */
    size_t bytes;
};

/* As extent_map_find, in the node's own version. */
bool mapping_find(const struct node *node, uint64_t offset, struct extent *rest);
bool mapping_is_whole(const struct node *node);
/* The first offset from `offset` on for which client_read_former would have nothing, if the file
 * were now cut off. It may be past the end of the file. */
uint64_t mapping_kept_to(const struct node *node, uint64_t offset);

/* Takes in a commit of our own, as of which the node is. Appends begin at `end`. */
void mapping_take_commit(struct node *node, const struct op_commit *commit, uint64_t end);
/* Takes in a truncation of our own that the master has yet to see. The node still has its old size.
 */
void mapping_take_cut(struct node *node, uint64_t size);
void mapping_clear(struct node *node); /* but for `former` */
/* The range could not be read. `gone` is a chunk that the master no longer has, or 0. */
void mapping_doubt(struct meta *meta, struct node *node, struct file_range range, uint64_t gone);

/* The rest is for this folder. Callers see to node_account. */

void mapping_free(struct meta *meta, struct node *node);
size_t mapping_account(struct meta *meta, struct node *node); /* returns its bytes */

/* Before the node's attributes are replaced. `by_commit`: they are one commit of our own later. */
void mapping_follow(struct node *node, const struct attr *next, bool by_commit);
/* What to ask for a replay from; false if there is nothing worth keeping. */
bool mapping_mark(const struct node *node, struct extent_mark *mark);
/* Sets the range and the limit of a request for the extents around `offset`. With `exact`, it
 * starts there. */
void mapping_choose_page(const struct meta *meta, const struct node *node, uint64_t offset,
                         bool exact, struct view_request *request);

/* What a view says of a file's extents, besides its inode_view. */
struct extent_news {
    const struct extent_mark *since; /* that was asked for, or NULL */
    bool replayed;
    struct extent_list changes;
    uint64_t position; /* 0 from a master that replays nothing */
};

/* The node is at the version shown, or at a later one. `news` may be NULL. */
void mapping_take_view(struct node *node, const struct inode_view *inode,
                       const struct extent_news *news);

/* Forgets a few hundred extents that have not been used lately. False if there are none. */
bool mappings_evict(struct meta *meta);
