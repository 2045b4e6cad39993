/* Asks the master on behalf of a user who can use the mount, but cannot read its credentials. This
 * is the daemon's side of CONTROL_RELAY. Thread-safe. */
#pragma once

#include "fuse/mount/control.h"
#include "fuse/mount/daemon.h"

struct relay *relay_new(void);
void relay_free(struct relay *relay);

/* Replies to one ioctl on the inode `ino`. */
void relay_handle(struct call *call, uint64_t ino, const struct control_relay *piece);
