/* The daemon's answers to the umount helper, before the unmount and after it: see control.h.
 *
 * umount(2) itself cannot be made to wait. The kernel sends DESTROY only for fuseblk and virtiofs,
 * and aborts any other connection before it syncs the superblock. */
#pragma once

#include "fuse/mount/daemon.h"

/* Sets daemon->unmount. Call before mounting. */
void unmount_start(struct daemon *daemon);

/* If `name` is one of the helper's xattrs, appends its value and returns true. */
bool unmount_getxattr(const struct call *call, const char *name, GString *value);

/* Call when the mount has ended. Stores what is left for as long as `caller` waits, answers every
 * helper, and frees `unmount`. */
void unmount_stop(struct unmount *unmount, const struct caller *caller);
