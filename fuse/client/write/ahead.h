/* -o writebehind: applying an operation to the cache ahead of the master, and queueing it.
 *
 * Each function returns 0 if it did, a negative code if the caller stopped waiting, and otherwise
 * AHEAD_DECLINED: the operation is then sent as usual. Only the plain cases that are sure to
 * succeed are taken; the master remains the judge of every error. */
#pragma once

#include "fuse/client/write/writer.h"

struct write_handle;

enum {
    AHEAD_DECLINED = 1
};

/* `session` is the one that reserved the inode number. */
int ahead_create(struct writer *writer, const struct caller *caller, uint64_t session,
                 struct op_create *create);
int ahead_unlink(struct writer *writer, const struct caller *caller, struct op_unlink *unlink);
int ahead_rename(struct writer *writer, const struct caller *caller, struct op_rename *rename,
                 uint64_t *moved);
/* For these, `node` is pinned. `guard` is as in operation_options. */
int ahead_link(struct writer *writer, const struct caller *caller, struct node *node,
               struct op_link *link);
int ahead_setattr(struct writer *writer, const struct caller *caller, struct node *node,
                  const struct write_handle *guard, struct op_setattr *setattr);
int ahead_setxattr(struct writer *writer, const struct caller *caller, struct node *node,
                   struct op_setxattr *setxattr);
