/* Between the loop and libfuse, which decodes requests and encodes replies. Each request passes
 * here before libfuse sees it, and each reply afterwards. */
#pragma once

#include "fuse/mount/daemon.h"

/* Sets daemon->loop. The session takes `device`. `ended` is as in struct loop_settings. */
int dispatch_open(struct daemon *daemon, int device, int ended, struct error *error);
/* For a successor, once the cache has its descriptors. It starts the client. */
void dispatch_take_over(struct daemon *daemon, bool without_requests);
/* Tells the supervisor that the daemon is serving. The first daemon's reply to INIT does that. */
void dispatch_announce(struct daemon *daemon);
/* Ends the loop, and closes /dev/fuse by putting `stand_in` in its place, which refuses writes. */
int dispatch_finish(struct daemon *daemon, int stand_in, struct error *error);

struct call_memo *dispatch_memo(void *unused); /* for client_hooks */
