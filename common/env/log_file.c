#include "common/env/log_file.h"

#include <fcntl.h>
#include <unistd.h>

int log_file_open(const char *path, struct error *error)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC | O_NOCTTY, 0640);
    int code = fd < 0 || dup2(fd, STDERR_FILENO) < 0
                   ? error_from_errno(error, "cannot open the log %s", path)
                   : 0;
    if (fd >= 0 && fd != STDERR_FILENO)
        close(fd);
    return code;
}
