/* Between the loop and libfuse, which decodes requests and encodes replies. Each request passes
 * here before libfuse sees it, and each reply afterwards. */
#pragma once

#include "fuse/mount/daemon.h"

/* Serves the mounted session until it is unmounted or told to exit. */
int dispatch_run(struct daemon *daemon, struct error *error);
