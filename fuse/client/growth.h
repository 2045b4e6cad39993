/* Keeping the kernel from inventing zeros when a file that is open with pages has grown.
 *
 * Given a larger size in an answer, the kernel raises its own while the last page is still padded
 * with zeros. Later it zeroes the end of that page, whatever has been read into it since. So our
 * answers hold growth back, until we have purged the pages and raised the size ourselves. All nodes
 * are pinned. */
#pragma once

#include "fuse/client/node.h"

/* What the layer above was last told of one inode. */
struct growth {
    uint64_t size; /* or what it has concluded from a write or a short read */
    uint32_t mode, uid, gid;
};

/* Before an answer that must have the file's whole size. May unlock. */
void growth_admit(struct client *client, struct node *node);
/* The same, for an answer that the kernel ignores if anything was dropped meanwhile. */
void growth_admit_for_getattr(struct client *client, struct node *node);
/* Before the answer to a truncation, which a raise must not follow. May unlock. */
void growth_settle(struct client *client, struct node *node);

/* After a write that passed the pages by and ends at `size`. May unlock. */
void growth_after_write(struct client *client, struct node *node, uint64_t size);
/* After any other call that extends the file: during those, the kernel takes no answer's size. */
void growth_note(struct client *client, const struct node *node, uint64_t size);

/* For every answer with attributes. May lower their size. */
void growth_tell(struct client *client, const struct node *node, struct attr *attr);
