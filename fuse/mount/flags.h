/* The ioctls behind lsattr and chattr. The kernel does not enforce a FUSE inode's flags; the client
 * and the master do. */
#pragma once

#include "fuse/mount/daemon.h"

/* False, without a reply, for any other command. */
bool flags_handle(struct call *call, uint64_t ino, unsigned command, struct bytes argument);
