/* What a command can have from the mount that its TARGET is in. These wait for as long as the
 * mount does: see watchdog.h. */
#pragma once

#include "common/rpc/master_link.h"

/* The number by which the master knows a file of a mount. False, with errno set, on failure. */
bool via_mount_inode_at(const char *path, uint64_t *ino);
bool via_mount_inode_of(int fd, uint64_t *ino);

/* The path of the mount's credentials file, if this user can read that; else NULL. */
const char *via_mount_credentials(int fd, struct arena *arena);

/* Has the mount make the call, which must be about the open file `fd`. */
int via_mount_call(int fd, const struct master_call *call, struct error *error);
