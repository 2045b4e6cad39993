/* The process that becomes a mount's supervisor: detaching, logging, and telling the caller how
 * mounting went. */
#pragma once

#include "common/rpc/keyring_shelf.h"
#include "fuse/cli/base/target.h"
#include "fuse/cli/mount_options.h"

struct mount_job {
    const char *program; /* for messages */
    const char *source_text;
    struct source source;
    const char *mountpoint;  /* canonical */
    const char *credentials; /* absolute, since the daemon leaves its folder; or "" */
    const struct mount_options *options;
    char *const *daemon_words; /* see mount_serve.h */
};

/* Fails unless the options suit the mount point, and a master accepts the credentials now. */
int mount_daemon_check_restart(const struct mount_job *job, const struct keyring_shelf *in_use,
                               struct error *error);

/* Call before any thread starts. Returns 0 once the mount answers, or with `bg` once a daemon is
 * left trying. With `foreground` it returns when the mount has ended. */
int mount_daemon_start(const struct mount_job *job, struct error *error);
