/* Setting libfuse up: its options, its handlers, and what it asks of the kernel. */
#pragma once

#include "fuse/mount/daemon.h"

/* The longest read, in bytes. */
unsigned libfuse_most_read(void);

/* All options of the mount, from the standard ones in `given`. The caller frees the result. */
char *libfuse_options(const struct daemon *daemon, const char *given);

/* With a `daemon` of NULL, it is good only for mounting. NULL if libfuse refuses the options. */
struct fuse_session *libfuse_session_new(const char *options, struct daemon *daemon);
