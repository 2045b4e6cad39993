#include "fuse/supervisor/address.h"

#include <errno.h>
#include <glib.h>
#include <stdbool.h>
#include <sys/socket.h>
#include <sys/sysmacros.h>
#include <sys/un.h>
#include <unistd.h>

static int open_socket(dev_t device, bool listens)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int length = g_snprintf(address.sun_path + 1, sizeof address.sun_path - 1, "gfsfs/mount/%u:%u",
                            major(device), minor(device));
    socklen_t size = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + (size_t)length);
    const struct sockaddr *name = (struct sockaddr *)&address;
    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd >= 0 && (listens ? bind(fd, name, size) == 0 && listen(fd, SOMAXCONN) == 0
                            : connect(fd, name, size) == 0))
        return fd;
    int code = -errno;
    if (fd >= 0)
        close(fd);
    return code;
}

int supervisor_listen(dev_t device)
{
    return open_socket(device, true);
}

int supervisor_connect(dev_t device)
{
    return open_socket(device, false);
}
