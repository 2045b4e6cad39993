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
    } request;
    ssize_t length = read(fd, buffer, room);
    if (length != sizeof request)
        return length;
    memcpy(&request, buffer, sizeof request);
    if (request.header.opcode == FUSE_INIT && (request.init.flags & FUSE_INIT_EXT) &&
        (request.init.flags2 & FLAG2_DIRECT_IO_ALLOW_MMAP) && !daemon->request->old_kernel)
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
    reply.flags |= FUSE_INIT_EXT;
    reply.flags2 |= FLAG2_DIRECT_IO_ALLOW_MMAP;
    daemon->maps_direct_io = true;
    return writev(fd, (struct iovec[]){parts[0], {&reply, sizeof reply}}, count);
}

int handshake_intercept(struct daemon *daemon, struct error *error)
{
    static const struct fuse_custom_io io = {.read = read_request, .writev = write_reply};
    int code = fuse_session_custom_io(daemon->session, &io, fuse_session_fd(daemon->session));
    return code < 0 ? error_set(error, code, "libfuse: %s", g_strerror(-code)) : 0;
}
