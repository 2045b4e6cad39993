/* A daemon: it serves a mount, from the start or from its predecessor's end, under a supervisor. */
#pragma once

#include "common/base/configuration.h"
#include "fuse/client/settings.h"
#include "fuse/mount/supervision/state.h"

struct mount_request {
    struct mount_state *state;
    bool inherits;               /* it has a predecessor */
    const char *path;            /* the cluster's directory that becomes the root */
    const char *mountpoint;      /* absolute */
    uint64_t connect_timeout_ms; /* for reaching the master; 0 keeps trying */
    const char *metrics;         /* HOST:PORT at which to serve them, or NULL */
    bool direct_io;              /* for every descriptor */
    bool old_kernel;             /* use nothing that Linux 6.1 lacks */
    bool inner_ids;              /* store the ids of a user namespace as they are */
    struct client_settings client;
    struct configuration *configuration; /* all of the mount's options, for the master to show */
    void (*serving)(void *context);      /* once, just before the supervisor is told */
    void (*reload)(void *context);       /* at SIGHUP */
    void *context;
};

/* Returns 0 after an unmount, SIGTERM or SIGINT, with everything stored; an error if it could not
 * start, or had to leave data behind. For a restart, the process exits instead. */
int mount_run(const struct mount_request *request, struct error *error);

/* For the `gone` of the main thread's callers. */
bool mount_is_told_to_stop(void *unused);
