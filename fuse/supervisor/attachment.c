#include "fuse/supervisor/attachment.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "common/base/log.h"
#include "fuse/mount/libfuse.h"
#include "fuse/mount/mount_table.h"

/* 0 if no gfsfs mount is uppermost there. */
static dev_t device_at(const char *mountpoint)
{
    SCOPED_ARENA(arena);
    struct mount_table table;
    mount_table_read(&arena, &table, NULL);
    const struct mount_entry *entry = mount_table_at(&table, mountpoint);
    return entry ? entry->device : 0;
}

int attachment_mount(struct attachment *attachment, const char *mountpoint, const char *options,
                     struct error *error)
{
    struct fuse_session *session = libfuse_session_new(options, NULL);
    if (!session)
        return error_set(error, -EINVAL, "libfuse refused the options %s", options);
    if (fuse_session_mount(session, mountpoint) != 0) {
        fuse_session_destroy(session);
        return error_set(error, -EIO, "the kernel would not mount %s%s", mountpoint,
                         access("/dev/fuse", R_OK | W_OK) == 0
                             ? ": check that it is a folder you may mount on"
                             : ": /dev/fuse is missing or closed to you; try modprobe fuse");
    }
    fcntl(fuse_session_fd(session), F_SETFD, FD_CLOEXEC);
    *attachment = (struct attachment){session, mountpoint, device_at(mountpoint)};
    return 0;
}

int attachment_fd(const struct attachment *attachment)
{
    return fuse_session_fd(attachment->session);
}

void attachment_raise_read_ahead(const struct attachment *attachment)
{
    g_autofree char *path = g_strdup_printf("/sys/class/bdi/%u:%u/read_ahead_kb",
                                            major(attachment->device), minor(attachment->device));
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd < 0 || dprintf(fd, "%u", libfuse_most_read() >> 10) < 0)
        log_debug("%s: %s", path, g_strerror(errno));
    if (fd >= 0)
        close(fd);
}

/* libfuse unmounts by path, unless the descriptor polls as broken. That could hit another mount:
 *   1. `umount -l` detaches ours, and an open file keeps its connection.
 *   2. A new mount is made in the same place.
 *   3. We are told to end.
 * So the device then makes way for a pipe that has no reader. */
static bool hide_connection(const struct attachment *attachment)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) < 0)
        return false;
    bool hidden = dup3(ends[1], attachment_fd(attachment), O_CLOEXEC) >= 0;
    close(ends[0]);
    close(ends[1]);
    return hidden;
}

void attachment_end(struct attachment *attachment, bool detach)
{
    if (!attachment->session)
        return;
    if ((detach && device_at(attachment->mountpoint) == attachment->device) ||
        hide_connection(attachment))
        fuse_session_unmount(attachment->session);
    fuse_session_destroy(g_steal_pointer(&attachment->session));
}
