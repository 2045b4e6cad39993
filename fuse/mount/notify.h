/* Telling the kernel what to drop from its caches. */
#pragma once

#include "fuse/mount/daemon.h"

struct client_hooks notify_hooks(struct daemon *daemon);

/* Once the session's loop has ended. A notification may be waiting, past any signal, behind a call
 * that nobody would answer now, so this fails the kernel's calls until all have returned. */
void notify_finish(struct daemon *daemon);
