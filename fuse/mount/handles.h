/* File handles, as NFS servers and open_by_handle_at(2) use them.
 *
 * A handle holds a node id and a generation. The node id is the cluster's inode number, which is
 * never reused, and the generation tells clusters apart. So a handle needs no state in any mount.
 * For an inode that it has forgotten, the kernel looks up "." in it. For a directory it then looks
 * up ".." until it meets one that it knows, and searches each parent's listing for the child. */
#pragma once

#include "fuse/mount/daemon.h"

void handles_start(struct daemon *daemon); /* once the client has its session */

/* False, without a reply, unless the name is "." or "..". */
bool handles_look_up(struct call *call, fuse_ino_t nodeid, const char *name);

/* Whether this opendir is the kernel's search for the directory's hidden .snapshots. */
bool handles_seek_snapshots(const struct call *call, uint64_t directory);
