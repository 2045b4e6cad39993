/* The features of the kernel that libfuse 3.14 does not know, or does not pass on. They are agreed
 * in INIT, so this adds them to libfuse's reply. */
#pragma once

#include "fuse/mount/daemon.h"

void handshake_note_request(struct daemon *daemon, const struct fuse_in_header *init);
/* Writes libfuse's reply, with our flags added. */
ssize_t handshake_reply(struct daemon *daemon, int fd, const struct iovec *parts, int count);
