/* At a shutdown, a daemon stops after the programs that write through it, and before the network
 * and this machine's servers. */
#pragma once

#include "fuse/cli/mount_daemon.h"

/* Moves the supervisor and its daemon into a scope with that order, unless they are in the
 * foreground: see base/scope.h. A failure is only logged. */
void mount_scope_enter(const struct mount_job *job, pid_t daemon);
