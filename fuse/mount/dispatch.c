#include "fuse/mount/dispatch.h"

#include <unistd.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "fuse/client/inherit.h"
#include "fuse/mount/handshake.h"
#include "fuse/mount/notify.h"
#include "fuse/mount/process.h"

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

_Static_assert(sizeof(struct call_memo) <= SLOT_NOTE_BYTES, "a slot must have room for a memo");

static struct call_memo *memo_in(const struct slot *slot)
{
    return (struct call_memo *)slot->header->note;
}

struct call_memo *dispatch_memo(void *unused)
{
    (void)unused;
    const struct slot *slot = loop_slot();
    return slot ? memo_in(slot) : NULL;
}

struct waiting {
    const struct daemon *daemon;
    pid_t thread;
    uint64_t began_ms;
};

static bool is_gone(void *context)
{
    const struct waiting *waiting = context;
    return fuse_session_exited(waiting->daemon->session) ||
           (waiting->thread && process_is_dying(waiting->thread, clock_ms() - waiting->began_ms));
}

/* 0, or the errno to fail the request with. */
static int await_inheritance(struct daemon *daemon, const struct fuse_in_header *request)
{
    const struct client_settings *settings = &daemon->request->client;
    const struct slot *slot = loop_slot();
    struct waiting waiting = {daemon, (pid_t)request->pid, clock_ms()};
    struct caller caller = {.gone = is_gone, .context = &waiting};
    if (request->opcode == FUSE_INTERRUPT || request->opcode == FUSE_FORGET ||
        request->opcode == FUSE_BATCH_FORGET)
        return 0;
    if (settings->soft && request->opcode != FUSE_RELEASE && request->opcode != FUSE_RELEASEDIR)
        caller.deadline_ms = waiting.began_ms + settings->timeout_ms;
    int code = client_await_inheritance(daemon->client, &caller);
    if (code < 0 && slot->inherited)
        loop_hold(); /* for good, since the client has yet to write to its memo */
    if (code < 0)
        return error_to_errno(code);
    bool is_suspect = slot->inherited && daemon->fails_inherited && request->opcode != FUSE_RELEASE;
    return is_suspect || memo_in(slot)->state == MEMO_UNKNOWN ? EIO : 0;
}

static void pass_to_libfuse(const struct daemon *daemon, struct fuse_in_header *request)
{
    fuse_session_process_buf(daemon->session,
                             &(struct fuse_buf){.mem = request, .size = request->len});
}

static void serve(void *context, struct fuse_in_header *request)
{
    struct daemon *daemon = context;
    int refusal = daemon->request->inherits ? await_inheritance(daemon, request) : 0;
    if (refusal) {
        loop_fail(refusal);
        return;
    }
    if (request->opcode == FUSE_INIT)
        handshake_note_request(daemon, request);
    if (request->opcode != opcode_for_libfuse(daemon, request->opcode))
        request->opcode = opcode_for_libfuse(daemon, request->opcode);
    pass_to_libfuse(daemon, request);
}

void dispatch_announce(struct daemon *daemon)
{
    daemon->answered = true;
    daemon->request->serving(daemon->request->context);
    note_send(STATE_FD_NOTES, NOTE_SERVING, 0, NULL, -1);
}

static ssize_t write_reply(int fd, struct iovec *parts, int count, void *context)
{
    struct daemon *daemon = context;
    const struct fuse_out_header *header = parts[0].iov_base;
    if (!header->unique || daemon->has_shaken_hands)
        return loop_write(fd, parts, count);
    daemon->has_shaken_hands = true;
    if (daemon->request->inherits) /* the kernel has had the predecessor's reply */
        return header->len;
    ssize_t length = handshake_reply(daemon, fd, parts, count);
    if (length >= 0 && header->error == 0)
        dispatch_announce(daemon);
    return length;
}

/* libfuse wants one, but only its own loop would call it. */
static ssize_t read_request(int fd, void *buffer, size_t room, void *context)
{
    (void)context;
    return read(fd, buffer, room);
}

int dispatch_open(struct daemon *daemon, int device, int ended, struct error *error)
{
    static const struct fuse_custom_io io = {.read = read_request, .writev = write_reply};
    const struct mount_request *request = daemon->request;
    int code = fuse_session_custom_io(daemon->session, &io, device);
    if (code < 0)
        return error_set(error, code, "libfuse: %s", g_strerror(-code));
    const struct loop_settings settings = {
        .device = device,
        .slots = STATE_FD_SLOTS,
        .spill = request->state->has_spill ? STATE_FD_SPILL : -1,
        .ended = ended,
        .bulk_bytes = MAX(request->client.write_buffer / 4, (uint64_t)LEAST_BULK_BYTES),
        .serve = serve,
        .context = daemon};
    return loop_new(&settings, &daemon->loop, error);
}

void dispatch_take_over(struct daemon *daemon, bool without_requests)
{
    g_autoptr(GPtrArray) memos = g_ptr_array_new();
    for (const GList *link = loop_inherited(daemon->loop); link; link = link->next)
        g_ptr_array_add(memos, memo_in(link->data));
    log_info("taking %s over, with %u unanswered calls%s", daemon->request->mountpoint, memos->len,
             without_requests ? ", which fail since daemons keep crashing" : "");
    daemon->fails_inherited = without_requests;
    pass_to_libfuse(daemon, (struct fuse_in_header *)daemon->request->state->init);
    client_resume(daemon->client, (struct call_memo *const *)memos->pdata, memos->len);
}

static bool wind_down(void *daemon)
{
    return notify_finish(daemon);
}

int dispatch_finish(struct daemon *daemon, int stand_in, struct error *error)
{
    loop_refuse(daemon->loop);
    fuse_session_exit(daemon->session); /* calls that wait give up */
    kernel_cache_drop_open_files(daemon->cache);
    int code = loop_finish(daemon->loop, wind_down);
    /* libfuse closes that number later, and may yet send a lock's reply to it. */
    dup2(stand_in, fuse_session_fd(daemon->session));
    return code < 0 ? error_set(error, code, "serving %s: %s", daemon->request->mountpoint,
                                g_strerror(-code))
                    : 0;
}
