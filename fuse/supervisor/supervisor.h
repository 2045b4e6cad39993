/* The process that a mount lasts as long as. It mounts, holds /dev/fuse and what its daemons share,
 * and replaces a daemon that dies or is to be restarted. See docs/internals/restarts.md.
 */
#pragma once

#include <sys/types.h>

#include "common/base/error.h"

struct supervisor_request {
    const char *mountpoint;                            /* canonical */
    const char *folder;                                /* that the command was run in */
    const char *source, *kernel_options, *description; /* these four as in mount_state */
    unsigned long flags;
    const char *spill_dir;
    const char *log_file; /* or NULL */
    char *const *words;   /* each daemon's argv */
    /* Called once, when the mount has answered the kernel. */
    void (*ready)(void *context, pid_t daemon);
    void *context;
};

/* Returns 0 after an unmount, SIGTERM or SIGINT, with everything stored; an error if it could not
 * mount, or data was left behind. SIGHUP reopens the log, and is passed on to the daemon. */
int supervisor_run(const struct supervisor_request *request, struct error *error);
