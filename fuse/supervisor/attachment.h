/* The mount itself: the kernel's connection, and its place in the tree. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

#include "common/base/error.h"

struct attachment {
    struct fuse_session *session; /* NULL unless it is mounted */
    const char *mountpoint;
    dev_t device;
};

/* `options` are libfuse's. */
int attachment_mount(struct attachment *attachment, const char *mountpoint, const char *options,
                     struct error *error);
int attachment_fd(const struct attachment *attachment); /* /dev/fuse */
/* Once INIT has been answered. Needs root. Without it, cached reads come 128 KiB at a time. */
void attachment_raise_read_ahead(const struct attachment *attachment);
/* Ends the connection, unless a daemon still has it. With `detach` it unmounts too, if what is at
 * the mount point is still this mount. */
void attachment_end(struct attachment *attachment, bool detach);
