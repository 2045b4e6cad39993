#include "fuse/mount/handshake.h"

#include <string.h>
#include <unistd.h>

/* Bit 36 of the flags, which Debian 12's headers lack. */
#define FLAG2_DIRECT_IO_ALLOW_MMAP (1U << 4)

void handshake_note_request(struct daemon *daemon, const struct fuse_in_header *init)
{
    struct {
        struct fuse_in_header header;
        struct fuse_init_in init;
    } request = {0}; /* an older kernel's is shorter */
    memcpy(&request, init, MIN(init->len, sizeof request));
    struct mount_state *state = daemon->request->state;
    memcpy(state->init, init, MIN(init->len, sizeof state->init));
    daemon->init_flags = request.init.flags & FUSE_PARALLEL_DIROPS;
    if ((request.init.flags & FUSE_INIT_EXT) && !daemon->request->old_kernel)
        daemon->init_flags2 = request.init.flags2 & FLAG2_DIRECT_IO_ALLOW_MMAP;
}

ssize_t handshake_reply(struct daemon *daemon, int fd, const struct iovec *parts, int count)
{
    struct fuse_init_out reply;
    if (count != 2 || parts[1].iov_len != sizeof reply)
        return loop_write(fd, parts, count);
    memcpy(&reply, parts[1].iov_base, sizeof reply);
    reply.flags |= daemon->init_flags | (daemon->init_flags2 ? FUSE_INIT_EXT : 0);
    reply.flags2 |= daemon->init_flags2;
    daemon->request->state->maps_direct_io = daemon->init_flags2 & FLAG2_DIRECT_IO_ALLOW_MMAP;
    return loop_write(fd, (struct iovec[]){parts[0], {&reply, sizeof reply}}, count);
}
