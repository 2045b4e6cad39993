/* The permissions of a token that maps uids. The master enforces them. A mount applies the same
 * rules first, to what it answers from its cache and to what it applies ahead of the master.
 *
 * With MAP_ALL there is one user, in one group. With MAP_ROOT the user may be anyone but root, in
 * any group but root's, so only what none of those could do is refused. Any other warrant, and
 * NULL, is allowed everything. */
#pragma once

#include <unistd.h>

#include "common/auth/warrant.h"

/* An inode, with all that its permissions depend on. */
struct guarded {
    struct attr attr;
    struct bytes acl; /* its access ACL; empty without one */
};

bool permissions_own(const struct warrant *warrant, const struct attr *inode);

/* `wanted` is R_OK, W_OK and X_OK bits. */
bool permissions_allow(const struct warrant *warrant, const struct guarded *inode, uint32_t wanted);
/* The same, but -EACCES. */
int permissions_check(const struct warrant *warrant, const struct guarded *inode, uint32_t wanted,
                      struct error *error);

/* R_OK or W_OK for a file that may have been opened earlier. As in NFS, its owner always may, and
 * whoever may run a program may read it. */
bool permissions_allow_bytes(const struct warrant *warrant, const struct guarded *file,
                             uint32_t wanted);

bool permissions_show_xattr(const struct warrant *warrant, const struct guarded *inode,
                            const char *name);

/* Where permissions_judge finds what an operation is about. It passes their errors on. */
struct inode_source {
    void *context;
    int (*get)(void *context, uint64_t ino, struct guarded *inode);
    /* `*ino` is 0 if the directory has no such name. */
    int (*find)(void *context, uint64_t directory, const char *name, uint64_t *ino);
};

/* Refuses a session's operation with the errno that Linux would give, or else makes it the mapped
 * user's, in place: the owner of what it creates, and the privileges that it drops. Doing that
 * twice changes nothing more. What is wrong with it for other reasons is left to `apply`. */
int permissions_judge(const struct warrant *warrant, const struct op *op,
                      const struct inode_source *source, struct error *error);
