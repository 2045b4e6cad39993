/* Asking a mount's daemon to store its backlog. Every wait here is bounded, whatever state the
 * daemon is in. */
#pragma once

#include <stdbool.h>

#include "common/base/error.h"
#include "fuse/mount/control.h"

/* Asks through the mount at `path`, in the mount namespace of the file `namespace` unless that is
 * NULL. If `patient`, waits for as long as the mount's `timeout`; otherwise only for a moment.
 *
 * -ETIMEDOUT if the daemon is silent, and -ENOTCONN if it has died. Other errors are those of the
 * path. One of release 0.1.0 gives no counts, and no socket. */
int ask_mount(const char *path, const char *namespace, bool patient,
              struct control_backlog *backlog);

/* Connects to the socket that an answer names. -1 if there is none in this network namespace. */
int ask_connect(const struct control_backlog *backlog);

/* Asks once through that connection, and closes it. Waits and fails as ask_mount does. `backlog` is
 * the earlier answer, and is replaced. A daemon that has nothing more to do is given time to exit.
 */
int ask_socket(int fd, bool patient, struct control_backlog *backlog);
