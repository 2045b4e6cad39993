#include "common/env/folder_flush.h"

#include <fcntl.h>
#include <glib.h>
#include <unistd.h>

int folder_flush(const char *folder, struct error *error)
{
    int fd = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int code = fd < 0 || fsync(fd) < 0 ? error_from_errno(error, "cannot flush %s", folder) : 0;
    if (fd >= 0)
        close(fd);
    return code;
}

int folder_flush_parent(const char *path, struct error *error)
{
    g_autofree char *folder = g_path_get_dirname(path);
    return folder_flush(folder, error);
}
