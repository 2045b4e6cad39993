/* The kernel's calls on locks. */
#include <sys/file.h>

#include "fuse/mount/daemon.h"

struct pending_lock {
    struct lock_request request; /* first, so that one points to the other */
    fuse_req_t req;
    struct descriptor *descriptor;
    struct held_request held;
    int code;
};

static void send_reply(void *context)
{
    struct pending_lock *pending = context;
    fuse_req_interrupt_func(pending->req, NULL, NULL); /* waits for a running `interrupt` */
    struct daemon *daemon = fuse_req_userdata(pending->req);
    if (pending->code == 0 && pending->request.lock.type != LOCK_TYPE_NONE)
        kernel_cache_after_lock(daemon->cache, pending->descriptor,
                                fuse_req_ctx(pending->req)->pid);
    reply_code(&(struct call){.daemon = daemon, .req = pending->req}, pending->code);
}

static void reply_lock(struct lock_request *request, int code)
{
    struct pending_lock *pending = (struct pending_lock *)request;
    pending->code = code;
    loop_answer(pending->held, send_reply, pending);
    g_free(pending);
}

static void interrupt(fuse_req_t req, void *request)
{
    client_lock_interrupt(((struct daemon *)fuse_req_userdata(req))->client, request);
}

static void request_lock(fuse_req_t req, const struct fuse_file_info *info, struct file_lock lock,
                         bool wait)
{
    struct call call;
    call_begin(&call, req);
    struct pending_lock *pending = g_new0(struct pending_lock, 1);
    pending->req = req;
    pending->held = loop_hold();
    /* A successor gives it the same number, and so it keeps its place in the queue. */
    pending->request.number = pending->held.slot->request->unique;
    pending->descriptor = descriptor_of(info);
    pending->request.handle = handle_of(info);
    pending->request.lock = lock;
    pending->request.wait = wait;
    pending->request.one_mount =
        kernel_cache_lock_needs_one_mount(call.daemon->cache, pending->descriptor, &lock);
    pending->request.done = reply_lock;
    if (wait)
        fuse_req_interrupt_func(req, interrupt, &pending->request);
    client_lock(call.client, &call.caller, &pending->request);
}

static struct file_lock from_fcntl(const struct flock *range, const struct fuse_file_info *info)
{
    struct file_lock lock = {
        .owner = info->lock_owner,
        .pid = (uint32_t)range->l_pid,
        .start = (uint64_t)range->l_start,
        .last = range->l_len ? (uint64_t)range->l_start + (uint64_t)range->l_len - 1 : INT64_MAX};
    if (range->l_type != F_UNLCK)
        lock.type = range->l_type == F_RDLCK ? LOCK_TYPE_SHARED : LOCK_TYPE_EXCLUSIVE;
    return lock;
}

static void handle_setlk(fuse_req_t req, fuse_ino_t nodeid, struct fuse_file_info *info,
                         struct flock *range, int wait)
{
    (void)nodeid;
    request_lock(req, info, from_fcntl(range, info), wait);
}

static void handle_flock(fuse_req_t req, fuse_ino_t nodeid, struct fuse_file_info *info, int how)
{
    (void)nodeid;
    struct file_lock lock = {.owner = info->lock_owner,
                             .pid = (uint32_t)fuse_req_ctx(req)->pid,
                             .flock = true,
                             .last = INT64_MAX};
    if (!(how & LOCK_UN))
        lock.type = how & LOCK_SH ? LOCK_TYPE_SHARED : LOCK_TYPE_EXCLUSIVE;
    request_lock(req, info, lock, !(how & LOCK_NB));
}

static void handle_getlk(fuse_req_t req, fuse_ino_t nodeid, struct fuse_file_info *info,
                         struct flock *range)
{
    (void)nodeid;
    struct call call;
    struct file_lock lock = from_fcntl(range, info);
    call_begin(&call, req);
    int code = client_lock_test(call.client, &call.caller, handle_of(info), &lock);
    if (code < 0) {
        reply_code(&call, code);
        return;
    }
    struct flock found = {.l_type = F_UNLCK};
    if (lock.type != LOCK_TYPE_NONE)
        found = (struct flock){.l_type = lock.type == LOCK_TYPE_SHARED ? F_RDLCK : F_WRLCK,
                               .l_start = (off_t)lock.start,
                               .l_len =
                                   lock.last == INT64_MAX ? 0 : (off_t)(lock.last - lock.start + 1),
                               .l_pid = (pid_t)lock.pid};
    fuse_reply_lock(req, &found);
}

void locks_add_handlers(struct fuse_lowlevel_ops *ops)
{
    ops->setlk = handle_setlk;
    ops->getlk = handle_getlk;
    ops->flock = handle_flock;
}
