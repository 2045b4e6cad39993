/* The FUSE daemon: one mount, from mounting to unmounting. */
#pragma once

#include "common/base/configuration.h"
#include "fuse/client/settings.h"

struct mount_request {
    const char *source;          /* as the mount table is to show it */
    const char *path;            /* the cluster's directory that becomes the root */
    const char *mountpoint;      /* absolute */
    const char *kernel_options;  /* only ones that libfuse knows: "ro,nosuid,allow_other" */
    uint64_t connect_timeout_ms; /* for reaching the master; 0 keeps trying */
    const char *metrics;         /* HOST:PORT at which to serve them, or NULL */
    const char *spill_dir;       /* see loop/spill.h */
    bool direct_io;              /* for every descriptor */
    bool old_kernel;             /* use nothing that Linux 6.1 lacks */
    bool inner_ids;              /* store the ids of a user namespace as they are */
    struct client_settings client;
    struct configuration *configuration; /* all of the mount's options, for the master to show */
    /* Called once, from another thread, when the mount has answered the kernel. */
    void (*ready)(void *context);
    void *ready_context;
};

/* Stays in the foreground. Returns 0 after an unmount, SIGTERM or SIGINT, with everything stored;
 * an error if it could not mount, or had to leave data behind. */
int mount_run(const struct mount_request *request, struct error *error);
