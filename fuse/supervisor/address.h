/* Where commands find the supervisor of a mount: an abstract socket, named after the mount's
 * device. So they need not enter the mount, which may be hung or be another user's. */
#pragma once

#include <sys/types.h>

/* Both return a socket, or a negative code. */
int supervisor_listen(dev_t device);
int supervisor_connect(dev_t device);
