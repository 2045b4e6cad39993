#include "fuse/mount/notify.h"

#include <fcntl.h>
#include <inttypes.h>
#include <linux/fuse.h>
#include <poll.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#include "common/base/log.h"

enum {
    HEADERS_BYTES = 4096,
    CHECK_MS = 10,
    WATCH_MS = 1000,
};

static fuse_ino_t nodeid_of(const struct daemon *daemon, uint64_t ino)
{
    return ino == daemon->root ? FUSE_ROOT_ID : ino;
}

/* Counted before `finishing` is read, so `finish` sees every one that goes ahead. */
static bool begin(struct daemon *daemon)
{
    daemon->notifying++;
    return !daemon->finishing;
}

static int drop_range(struct daemon *daemon, uint64_t ino, off_t offset, off_t length)
{
    int code = 0;
    if (begin(daemon))
        code = fuse_lowlevel_notify_inval_inode(daemon->session, nodeid_of(daemon, ino), offset,
                                                length);
    daemon->notifying--;
    return code;
}

static int drop_attr(void *daemon, uint64_t ino)
{
    return drop_range(daemon, ino, -1, 0);
}

static void drop_pages(void *daemon, uint64_t ino, uint64_t offset, uint64_t length)
{
    drop_range(daemon, ino, (off_t)offset, (off_t)length);
}

static void drop_name(void *context, uint64_t parent, const char *name)
{
    struct daemon *daemon = context;
    if (begin(daemon))
        fuse_lowlevel_notify_inval_entry(daemon->session, nodeid_of(daemon, parent), name,
                                         strlen(name));
    daemon->notifying--;
}

/* NOTIFY_STORE is the only notification that moves i_size. It does that first, and then copies the
 * bytes into the page, over whatever a write or a mapping may have put there. So it gets no byte to
 * copy, and stops with EFAULT. */
static void raise_size(void *context, uint64_t ino, uint64_t size)
{
    struct daemon *daemon = context;
    struct fuse_notify_store_out store = {nodeid_of(daemon, ino), .offset = size - 1, .size = 1};
    struct fuse_out_header header = {sizeof header + sizeof store + 1, FUSE_NOTIFY_STORE, 0};
    struct iovec parts[] = {{&header, sizeof header}, {&store, sizeof store}, {NULL, 1}};
    if (begin(daemon) && writev(fuse_session_fd(daemon->session), parts, G_N_ELEMENTS(parts)) < 0 &&
        errno != EFAULT)
        log_debug("raising the size of inode %" PRIu64 ": %s", ino, g_strerror(errno));
    daemon->notifying--;
}

static bool maps_direct_io(void *daemon)
{
    return ((struct daemon *)daemon)->maps_direct_io;
}

struct kernel notify_kernel(struct daemon *daemon)
{
    return (struct kernel){daemon, drop_attr, drop_pages, drop_name, raise_size, maps_direct_io};
}

/* The kernel refuses an answer to a call that needs none, which does no harm. */
static void fail_a_call(int fd, struct fuse_in_header *call, size_t room)
{
    if (read(fd, call, room) < (ssize_t)sizeof *call)
        return;
    struct fuse_out_header answer = {sizeof answer, -ENOTCONN, call->unique};
    if (write(fd, &answer, sizeof answer) < 0)
        log_debug("answering call %u: %s", call->opcode, g_strerror(errno));
}

static void finish(struct daemon *daemon)
{
    int fd = fuse_session_fd(daemon->session);
    g_autofree struct fuse_in_header *call = g_malloc(HEADERS_BYTES + REQUEST_BYTES);
    daemon->finishing = true;
    /* A call that is killed after poll has seen it goes away. */
    fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | O_NONBLOCK);
    while (daemon->notifying > 0)
        if (poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, CHECK_MS) > 0)
            fail_a_call(fd, call, HEADERS_BYTES + REQUEST_BYTES);
}

struct watch {
    struct daemon *daemon;
    GAsyncQueue *loop_ended;
};

/* The loop ends only once its workers have, and they notify too. */
static void *watch_loop(void *context)
{
    struct watch *watch = context;
    bool overdue = false;
    while (!g_async_queue_timeout_pop(watch->loop_ended, (uint64_t)WATCH_MS * 1000) && !overdue)
        overdue = fuse_session_exited(watch->daemon->session);
    finish(watch->daemon);
    return NULL;
}

int notify_run_loop(struct daemon *daemon, struct fuse_loop_config *loop)
{
    struct watch watch = {daemon, g_async_queue_new()};
    GThread *watcher = g_thread_new("watch", watch_loop, &watch);
    int code = fuse_session_loop_mt(daemon->session, loop);
    g_async_queue_push(watch.loop_ended, &watch);
    g_thread_join(watcher);
    g_async_queue_unref(watch.loop_ended);
    return code;
}
