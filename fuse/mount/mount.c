#include <fcntl.h>
#include <malloc.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "common/env/file_limit.h"
#include "fuse/mount/daemon.h"
#include "fuse/mount/dispatch.h"
#include "fuse/mount/handles.h"
#include "fuse/mount/load.h"
#include "fuse/mount/loop/spill.h"
#include "fuse/mount/mapping.h"
#include "fuse/mount/metrics.h"
#include "fuse/mount/notify.h"
#include "fuse/mount/relay.h"
#include "fuse/mount/unmount.h"

enum {
    BACKGROUND_REQUESTS = 64,
    DRAIN_MS = 30000,
};

/* The kernel splits a direct read after 256 pages of the caller's memory, and so in the midst of
 * one of the file's pages unless the buffer is aligned. With a page less, this limit comes first.
 */
static unsigned most_read(void)
{
    return REQUEST_BYTES - (unsigned)getpagesize();
}

static void negotiate(void *context, struct fuse_conn_info *connection)
{
    /* Left out on purpose. WRITEBACK_CACHE: the kernel would ignore sizes from other mounts.
     * AUTO_INVAL_DATA: our own writes would purge the file's pages. ATOMIC_O_TRUNC and
     * HANDLE_KILLPRIV: without them, the kernel clears setuid on a truncate or chown. */
    connection->want =
        connection->capable &
        (FUSE_CAP_ASYNC_READ | FUSE_CAP_ASYNC_DIO | FUSE_CAP_POSIX_LOCKS | FUSE_CAP_FLOCK_LOCKS |
         FUSE_CAP_DONT_MASK | FUSE_CAP_POSIX_ACL | FUSE_CAP_IOCTL_DIR | FUSE_CAP_READDIRPLUS |
         FUSE_CAP_READDIRPLUS_AUTO | FUSE_CAP_EXPORT_SUPPORT);
    /* We would not hear when a cached symlink is read. */
    if (((struct daemon *)context)->request->client.atime == ATIME_NEVER)
        connection->want |= connection->capable & FUSE_CAP_CACHE_SYMLINKS;
    /* With ACLs, the kernel would judge permissions after all. */
    if (mapping_replaces_kernel(context))
        connection->want &= ~(unsigned)FUSE_CAP_POSIX_ACL;
    connection->max_read = most_read();
    connection->max_write = REQUEST_BYTES;
    connection->max_background = BACKGROUND_REQUESTS;
    connection->congestion_threshold = BACKGROUND_REQUESTS;
    connection->time_gran = 1;
}

/* Needs root. Without it, cached reads come 128 KiB at a time. */
static void raise_read_ahead(dev_t device)
{
    g_autofree char *path =
        g_strdup_printf("/sys/class/bdi/%u:%u/read_ahead_kb", major(device), minor(device));
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd < 0 || dprintf(fd, "%u", most_read() >> 10) < 0)
        log_debug("%s: %s", path, g_strerror(errno));
    if (fd >= 0)
        close(fd);
}

static void *await_first_answer(void *context)
{
    struct daemon *daemon = context;
    struct stat root;
    /* EACCES is an answer too. */
    bool known = stat(daemon->request->mountpoint, &root) == 0;
    if (!known && errno != EACCES) {
        log_error("%s does not answer: %s", daemon->request->mountpoint, g_strerror(errno));
        kill(getpid(), SIGTERM);
        return NULL;
    }
    if (known) {
        raise_read_ahead(root.st_dev);
        daemon->device = root.st_dev;
    }
    daemon->answered = true;
    if (daemon->request->ready)
        daemon->request->ready(daemon->request->ready_context);
    return NULL;
}

/* libfuse says why it failed only in its log. */
static void log_libfuse(enum fuse_log_level level, const char *format, va_list arguments)
{
    g_autofree char *line = g_strdup_vprintf(format, arguments);
    log_write(level <= FUSE_LOG_ERR ? LOG_LEVEL_ERROR : LOG_LEVEL_DEBUG, "%s", g_strchomp(line));
}

static struct fuse_session *new_session(struct daemon *daemon)
{
    struct fuse_lowlevel_ops ops = {.init = negotiate};
    names_add_handlers(&ops);
    directories_add_handlers(&ops);
    attributes_add_handlers(&ops);
    files_add_handlers(&ops);
    locks_add_handlers(&ops);
    control_add_handlers(&ops);

    const struct mount_request *request = daemon->request;
    mount_metrics_time(daemon->metrics, &ops);
    g_autofree char *name = g_strconcat("fsname=", request->source, NULL);
    char *options = NULL;
    fuse_opt_add_opt_escaped(&options, name);
    g_autofree char *max_read = g_strdup_printf("max_read=%u", most_read());
    fuse_opt_add_opt(&options, "subtype=gfsfs");
    fuse_opt_add_opt(&options, max_read);
    if (!mapping_replaces_kernel(daemon))
        fuse_opt_add_opt(&options, "default_permissions");
    if (request->kernel_options && *request->kernel_options)
        fuse_opt_add_opt(&options, request->kernel_options);
    if (daemon->warrant.read_only)
        fuse_opt_add_opt(&options, "ro");
    char *words[] = {"gfsfs", "-o", options, NULL};
    struct fuse_args arguments = FUSE_ARGS_INIT(3, words);
    struct fuse_session *session = fuse_session_new(&arguments, &ops, sizeof ops, daemon);
    fuse_opt_free_args(&arguments);
    free(options);
    return session;
}

static int serve(struct daemon *daemon, struct error *error)
{
    const char *mountpoint = daemon->request->mountpoint;
    if (fuse_session_mount(daemon->session, mountpoint) != 0)
        return error_set(error, -EIO, "the kernel would not mount %s%s", mountpoint,
                         access("/dev/fuse", R_OK | W_OK) == 0
                             ? ": check that it is a folder you may mount on"
                             : ": /dev/fuse is missing or closed to you; try modprobe fuse");
    pthread_t prober;
    INVARIANT(pthread_create(&prober, NULL, await_first_answer, daemon) == 0);
    daemon->relay = relay_new();
    int code = dispatch_run(daemon, error);
    relay_free(daemon->relay);
    fuse_session_unmount(daemon->session);
    pthread_join(prober, NULL);
    if (code < 0)
        return code;
    return daemon->answered ? 0 : error_set(error, -EIO, "%s never answered", mountpoint);
}

static bool is_told_to_stop(void *context)
{
    return fuse_session_exited(((struct daemon *)context)->session);
}

/* A session's options are fixed when it is made, which is before the master has said what the token
 * is limited to. The client's hooks may still be using the first, so it stays. */
static int serve_within_limits(struct daemon *daemon, struct error *error)
{
    mapping_start(daemon);
    handles_start(daemon);
    if (!daemon->warrant.read_only && !mapping_replaces_kernel(daemon))
        return serve(daemon, error);
    struct fuse_session *first = daemon->session;
    struct fuse_session *limited = new_session(daemon);
    if (!limited)
        return error_set(error, -EINVAL, "libfuse refused the options that the credentials need");
    fuse_remove_signal_handlers(first);
    fuse_set_signal_handlers(limited);
    if (fuse_session_exited(first))
        fuse_session_exit(limited);
    daemon->session = limited;
    return serve(daemon, error);
}

static int connect_and_serve(struct daemon *daemon, struct error *error)
{
    const struct mount_request *request = daemon->request;
    struct client_hooks hooks = {.outer = kernel_cache_hooks(daemon->cache)};
    struct caller caller = {.gone = is_told_to_stop, .context = daemon};
    if (request->connect_timeout_ms)
        caller.deadline_ms = clock_ms() + request->connect_timeout_ms;
    int code = client_new(&request->client, &hooks, request->path, &caller, &daemon->client,
                          &daemon->root, error);
    if (code < 0)
        return code;
    kernel_cache_start(daemon->cache, daemon->client, daemon->root);
    load_start(daemon->load, daemon->client, request->configuration);
    if (request->metrics)
        code = mount_metrics_start(daemon, error);
    unmount_start(daemon);
    if (code == 0)
        code = serve_within_limits(daemon, error);
    mount_metrics_stop(daemon->metrics);
    load_stop(daemon->load);
    kernel_cache_stop(daemon->cache);
    caller = (struct caller){.deadline_ms = clock_ms() + MAX(DRAIN_MS, request->client.timeout_ms)};
    unmount_stop(daemon->unmount, &caller);
    int drained = client_free(daemon->client, &caller, code < 0 ? NULL : error);
    return code < 0 ? code : drained;
}

int mount_run(const struct mount_request *request, struct error *error)
{
    /* Buffers of a few MiB come and go all the time. malloc is their pool, if it keeps them.
     * The loop has it give them back once the mount is quiet. */
    mallopt(M_MMAP_THRESHOLD, 16 << 20);
    mallopt(M_TRIM_THRESHOLD, 64 << 20);
    mallopt(M_ARENA_MAX, 2);
    file_limit_raise(); /* each call that waits for a server holds three descriptors */
    fuse_set_log_func(log_libfuse);
    struct daemon daemon = {.request = request,
                            .metrics = mount_metrics_new(),
                            .load = load_new(),
                            .root_attr_mutex = PTHREAD_MUTEX_INITIALIZER};
    struct fuse_session *first = new_session(&daemon);
    daemon.session = first;
    if (!daemon.session) {
        mount_metrics_free(daemon.metrics);
        load_free(daemon.load);
        return error_set(error, -EINVAL, "libfuse refused the options %s", request->kernel_options);
    }
    fuse_set_signal_handlers(daemon.session);
    struct kernel kernel = notify_kernel(&daemon);
    daemon.cache = kernel_cache_new(&kernel, request->direct_io);
    struct error unusable;
    if (spill_open(request->spill_dir, &daemon.spill, &unusable) < 0)
        log_warning("waiting writes will stay in memory, beyond write_buffer: spill_dir: %s",
                    unusable.message);
    int code = connect_and_serve(&daemon, error);
    if (daemon.spill >= 0)
        close(daemon.spill);
    kernel_cache_free(daemon.cache);
    fuse_remove_signal_handlers(daemon.session);
    if (daemon.session != first)
        fuse_session_destroy(first);
    fuse_session_destroy(daemon.session);
    mount_metrics_free(daemon.metrics);
    load_free(daemon.load);
    return code;
}
