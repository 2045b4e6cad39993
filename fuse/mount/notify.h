/* Telling the kernel what to drop from its caches. */
#pragma once

#include "fuse/mount/daemon.h"

struct kernel notify_kernel(struct daemon *daemon);

/* Runs the session's loop. When that is told to end, a notification may be waiting, past any
 * signal, behind a call that nobody would answer now. So this then fails the kernel's calls until
 * all notifications have returned. */
int notify_run_loop(struct daemon *daemon, struct fuse_loop_config *loop);
