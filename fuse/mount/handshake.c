#include "fuse/mount/handshake.h"

#include <linux/fuse.h>
#include <string.h>
#include <unistd.h>

/* Bit 36 of the flags, which Debian 12's headers lack. */
#define FLAG2_DIRECT_IO_ALLOW_MMAP (1U << 4)

static ssize_t read_request(int fd, void *buffer, size_t room, void *context)
{
    struct daemon *daemon = context;
    struct {
        struct fuse_in_header header;
        struct fuse_init_in init;
    } request = {0}; /* an older kernel's is shorter */
    ssize_t length = read(fd, buffer, room);
    if (length < (ssize_t)sizeof request.header ||
        ((const struct fuse_in_header *)buffer)->opcode != FUSE_INIT)
        return length;
    memcpy(&request, buffer, MIN((size_t)length, sizeof request));
    daemon->init_flags = request.init.flags & FUSE_PARALLEL_DIROPS;
    if ((request.init.flags & FUSE_INIT_EXT) && !daemon->request->old_kernel)
        daemon->init_flags2 = request.init.flags2 & FLAG2_DIRECT_IO_ALLOW_MMAP;
    daemon->init_request = request.header.unique;
    return length;
}

static ssize_t write_reply(int fd, struct iovec *parts, int count, void *context)
{
    struct daemon *daemon = context;
    const struct fuse_out_header *header = parts[0].iov_base;
    struct fuse_init_out reply;
    if (!header->unique || header->unique != daemon->init_request || count != 2 ||
        parts[1].iov_len != sizeof reply)
        return writev(fd, parts, count);
    memcpy(&reply, parts[1].iov_base, sizeof reply);
    reply.flags |= daemon->init_flags | (daemon->init_flags2 ? FUSE_INIT_EXT : 0);
    reply.flags2 |= daemon->init_flags2;
    daemon->maps_direct_io = daemon->init_flags2 & FLAG2_DIRECT_IO_ALLOW_MMAP;
    return writev(fd, (struct iovec[]){parts[0], {&reply, sizeof reply}}, count);
}

int handshake_intercept(struct daemon *daemon, struct error *error)
{
    static const struct fuse_custom_io io = {.read = read_request, .writev = write_reply};
    int code = fuse_session_custom_io(daemon->session, &io, fuse_session_fd(daemon->session));
    return code < 0 ? error_set(error, code, "libfuse: %s", g_strerror(-code)) : 0;
}
