/* The features of the kernel that libfuse 3.14 does not know, or does not pass on. They are agreed
 * in INIT, so this sits between libfuse and /dev/fuse, and adds them to its reply. */
#pragma once

#include "fuse/mount/daemon.h"

/* After fuse_session_mount, and before the loop. */
int handshake_intercept(struct daemon *daemon, struct error *error);
