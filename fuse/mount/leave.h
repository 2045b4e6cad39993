/* Making way for a successor. The daemon stores all that it has, and then ends as if it had
 * crashed, so that taking over is the same in both cases. */
#pragma once

#include "fuse/mount/daemon.h"

/* Returns only if that cannot be done within `patience_ms`. The daemon is then serving as before.
 */
int leave_for_successor(struct daemon *daemon, uint64_t patience_ms, struct error *error);
