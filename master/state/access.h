/* Permissions, for commands. Those of a mount's calls are checked by its kernel. */
#pragma once

#include <unistd.h>

#include "master/store/store.h"

/* Root may do everything. So may whoever owns the cluster's root directory, unless the token maps
 * users. */
bool access_is_admin(struct txn *txn, const struct actor *actor);

/* `wanted` is R_OK, W_OK and X_OK bits. ACLs count. */
bool access_allows(struct txn *txn, const struct actor *actor, const struct attr *inode,
                   uint32_t wanted);
/* The same, but -EACCES. */
int access_check(struct txn *txn, const struct actor *actor, const struct attr *inode,
                 uint32_t wanted, struct error *error);

/* Reads a directory that a command is about, and checks that the actor has the
 * `wanted` permissions on it. */
int access_directory(struct txn *txn, const struct actor *actor, uint64_t ino, uint32_t wanted,
                     struct arena *arena, struct inode_row *directory, struct error *error);
