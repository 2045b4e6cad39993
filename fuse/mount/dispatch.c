#include "fuse/mount/dispatch.h"

#include <unistd.h>

#include "fuse/mount/handshake.h"
#include "fuse/mount/loop/loop.h"
#include "fuse/mount/notify.h"

enum {
    LEAST_BULK_BYTES = 4 * SLOT_ROOM
};

/* A request that libfuse 3.14 does not know reaches the handler of an older one, whose arguments
 * begin alike. That handler tells them apart by `call->opcode`, and may answer with fuse_reply_buf.
 */
static uint32_t opcode_for_libfuse(const struct daemon *daemon, uint32_t opcode)
{
    if (opcode == OPCODE_STATX && !daemon->request->old_kernel)
        return FUSE_GETATTR;
    return opcode == FUSE_TMPFILE ? FUSE_CREATE : opcode;
}

static void serve(void *context, struct fuse_in_header *request)
{
    struct daemon *daemon = context;
    if (request->opcode == FUSE_INIT)
        handshake_note_request(daemon, request);
    if (request->opcode != opcode_for_libfuse(daemon, request->opcode))
        request->opcode = opcode_for_libfuse(daemon, request->opcode);
    fuse_session_process_buf(daemon->session,
                             &(struct fuse_buf){.mem = request, .size = request->len});
}

static ssize_t write_reply(int fd, struct iovec *parts, int count, void *context)
{
    const struct slot *slot = loop_slot();
    if (slot && slot->opcode == FUSE_INIT)
        return handshake_reply(context, fd, parts, count);
    return writev(fd, parts, count);
}

/* libfuse wants one, but only its own loop would call it. */
static ssize_t read_request(int fd, void *buffer, size_t room, void *context)
{
    (void)context;
    return read(fd, buffer, room);
}

static bool is_over(void *context)
{
    return fuse_session_exited(((struct daemon *)context)->session);
}

static bool wind_down(void *context)
{
    struct daemon *daemon = context;
    fuse_session_exit(daemon->session); /* calls that wait give up */
    return notify_finish(daemon);
}

int dispatch_run(struct daemon *daemon, struct error *error)
{
    static const struct fuse_custom_io io = {.read = read_request, .writev = write_reply};
    const struct mount_request *request = daemon->request;
    int device = fuse_session_fd(daemon->session);
    int code = fuse_session_custom_io(daemon->session, &io, device);
    if (code == 0)
        code = loop_run(&(struct loop_settings){
            .device = device,
            .spill = daemon->spill,
            .bulk_bytes = MAX(request->client.write_buffer / 4, (uint64_t)LEAST_BULK_BYTES),
            .serve = serve,
            .is_over = is_over,
            .wind_down = wind_down,
            .context = daemon});
    return code < 0
               ? error_set(error, code, "serving %s: %s", request->mountpoint, g_strerror(-code))
               : 0;
}
