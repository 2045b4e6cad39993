#include "fuse/mount/libfuse.h"

#include <unistd.h>

#include "common/base/log.h"
#include "fuse/mount/mapping.h"
#include "fuse/mount/metrics.h"

enum {
    BACKGROUND_REQUESTS = 64
};

/* The kernel splits a direct read after 256 pages of the caller's memory, and so in the midst of
 * one of the file's pages unless the buffer is aligned. With a page less, this limit comes first.
 */
unsigned libfuse_most_read(void)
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
    connection->max_read = libfuse_most_read();
    connection->max_write = REQUEST_BYTES;
    connection->max_background = BACKGROUND_REQUESTS;
    connection->congestion_threshold = BACKGROUND_REQUESTS;
    connection->time_gran = 1;
}

/* libfuse says why it failed only in its log. */
static void log_libfuse(enum fuse_log_level level, const char *format, va_list arguments)
{
    g_autofree char *line = g_strdup_vprintf(format, arguments);
    log_write(level <= FUSE_LOG_ERR ? LOG_LEVEL_ERROR : LOG_LEVEL_DEBUG, "%s", g_strchomp(line));
}

char *libfuse_options(const struct daemon *daemon, const char *given)
{
    g_autofree char *name = g_strconcat("fsname=", daemon->request->state->source, NULL);
    g_autofree char *max_read = g_strdup_printf("max_read=%u", libfuse_most_read());
    char *options = NULL;
    fuse_opt_add_opt_escaped(&options, name);
    fuse_opt_add_opt(&options, "subtype=gfsfs");
    fuse_opt_add_opt(&options, max_read);
    if (!mapping_replaces_kernel(daemon))
        fuse_opt_add_opt(&options, "default_permissions");
    fuse_opt_add_opt(&options, given);
    if (daemon->warrant.read_only)
        fuse_opt_add_opt(&options, "ro");
    return options;
}

struct fuse_session *libfuse_session_new(const char *options, struct daemon *daemon)
{
    struct fuse_lowlevel_ops ops = {.init = negotiate};
    names_add_handlers(&ops);
    directories_add_handlers(&ops);
    attributes_add_handlers(&ops);
    files_add_handlers(&ops);
    locks_add_handlers(&ops);
    control_add_handlers(&ops);
    if (daemon)
        mount_metrics_time(daemon->metrics, &ops);
    fuse_set_log_func(log_libfuse);
    char *words[] = {"gfsfs", "-o", (char *)options, NULL};
    struct fuse_args arguments = FUSE_ARGS_INIT(3, words);
    struct fuse_session *session = fuse_session_new(&arguments, &ops, sizeof ops, daemon);
    fuse_opt_free_args(&arguments);
    return session;
}
