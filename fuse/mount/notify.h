/* Telling the kernel what to drop from its caches. */
#pragma once

#include "fuse/mount/daemon.h"

struct kernel notify_kernel(struct daemon *daemon);

/* Lets no more notifications begin. False while one is under way. It may be waiting, past any
 * signal, for the answer to a call. */
bool notify_finish(struct daemon *daemon);
