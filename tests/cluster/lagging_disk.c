/* For LD_PRELOAD: see lagging.py. The file that LAG_FILE names has a number of milliseconds and a
 * folder. Each read and flush in that folder takes so long, or until the file says otherwise.
 * As with a thread in uninterruptible sleep, the descriptors then outlive a process that exits. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    STEP_MS = 20
};

static atomic_int sleeping_on = -1; /* the descriptor of a call that waits */

static long lag_ms(int fd)
{
    char order[PATH_MAX] = "", link[32], path[PATH_MAX] = "", *folder;
    const char *name = getenv("LAG_FILE");
    int file = name ? open(name, O_RDONLY | O_CLOEXEC) : -1;
    if (file < 0)
        return 0;
    ssize_t length = read(file, order, sizeof order - 1);
    close(file);
    long ms = strtol(order, &folder, 10);
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (length <= 0 || readlink(link, path, sizeof path - 1) < 0)
        return 0;
    return strncmp(path, folder, strlen(folder)) == 0 ? ms : 0;
}

static void *after_lag(int fd, const char *function)
{
    for (long waited_ms = 0; waited_ms < lag_ms(fd); waited_ms += STEP_MS) {
        sleeping_on = fd;
        usleep(STEP_MS * 1000);
    }
    return dlsym(RTLD_NEXT, function);
}

void _exit(int status)
{
    if (sleeping_on >= 0 && syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0) == 0)
        while (lag_ms(sleeping_on) > 0)
            usleep(STEP_MS * 1000);
    for (;;)
        syscall(SYS_exit_group, status);
}

int fdatasync(int fd)
{
    return ((int (*)(int))after_lag(fd, "fdatasync"))(fd);
}

ssize_t pread64(int fd, void *bytes, size_t length, off64_t offset)
{
    return ((ssize_t(*)(int, void *, size_t, off64_t))after_lag(fd, "pread64"))(fd, bytes, length,
                                                                                offset);
}
