#include "fuse/cli/umount/ask.h"

#include <fcntl.h>
#include <glib.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <sys/xattr.h>
#include <unistd.h>

enum {
    MOMENT_MS = 2000,
    SILENCE_MS = 10000,         /* on top of any wait that the daemon was asked for */
    RELEASED_DAEMON_MS = 30000, /* it has no limit of its own */
};

struct report {
    int code;
    bool is_last;
    struct control_backlog backlog;
};

static uint64_t silence_ms(bool patient)
{
    return patient ? SILENCE_MS : MOMENT_MS;
}

static int receive(int fd, void *message, size_t size, uint64_t patience_ms)
{
    if (poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, (int)MIN(patience_ms, INT_MAX)) == 0)
        return -ETIMEDOUT;
    ssize_t length = read(fd, message, size);
    /* A daemon that hung up without reading our question may have left its answer all the same. */
    if (length < 0 && errno == ECONNRESET)
        length = read(fd, message, size);
    return length == (ssize_t)size ? 0 : -ENOTCONN;
}

static int read_xattr(const char *path, const char *name, struct control_backlog *backlog)
{
    if (getxattr(path, name, backlog, sizeof *backlog) >= 0)
        return 0;
    return errno == ECONNABORTED ? -ENOTCONN : -errno;
}

static int sync_released_daemon(const char *path, struct control_backlog *backlog)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0)
        return -errno;
    int code = ioctl(fd, CONTROL_SYNC) < 0 ? -errno : 0;
    close(fd);
    backlog->stored = true;
    backlog->losses = code == -EIO || code == -ENOSPC || code == -EDQUOT;
    return backlog->losses ? 0 : code;
}

static int enter_namespace(const char *path)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    return fd < 0 || setns(fd, CLONE_NEWNS) < 0 ? -errno : 0;
}

static void tell_parent(const struct report *report)
{
    if (write(STDOUT_FILENO, report, sizeof *report) < 0 || report->is_last)
        _exit(0);
}

/* No signal frees a call that a daemon has read and does not answer, so a child makes the calls. It
 * reports before each long wait, and at the end. */
static void ask_in_child(const char *path, const char *namespace, bool patient)
{
    struct report report = {.code = namespace ? enter_namespace(namespace) : 0};
    if (report.code == 0)
        report.code = read_xattr(path, CONTROL_BACKLOG_XATTR, &report.backlog);
    if (report.code == -EOPNOTSUPP) {
        report.backlog.timeout_ms = patient ? RELEASED_DAEMON_MS - SILENCE_MS : 0;
        tell_parent(&report);
        report.code = sync_released_daemon(path, &report.backlog);
    } else if (report.code == 0 && patient && !report.backlog.stored) {
        tell_parent(&report);
        report.code = read_xattr(path, CONTROL_STORE_XATTR, &report.backlog);
    }
    report.is_last = true;
    tell_parent(&report);
}

/* Its call keeps the mount busy until it has gone, which closes the pipe. */
static void end_child(pid_t child, int pipe_fd)
{
    kill(child, SIGKILL);
    if (poll(&(struct pollfd){.fd = pipe_fd}, 1, MOMENT_MS) > 0)
        waitpid(child, NULL, 0);
}

int ask_mount(const char *path, const char *namespace, bool patient,
              struct control_backlog *backlog)
{
    int ends[2];
    *backlog = (struct control_backlog){0};
    if (pipe2(ends, O_CLOEXEC) < 0)
        return -errno;
    pid_t child = fork();
    if (child == 0) {
        /* If it gets stuck, it must not hold a pipe that our caller is reading. */
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        dup2(ends[1], STDOUT_FILENO);
        closefrom(STDERR_FILENO);
        ask_in_child(path, namespace, patient);
    }
    int code = child < 0 ? -errno : 0;
    close(ends[1]);
    struct report report = {0};
    while (code == 0 && !report.is_last)
        if (receive(ends[0], &report, sizeof report,
                    report.backlog.timeout_ms + silence_ms(patient)) < 0)
            code = -ETIMEDOUT;
    if (child > 0)
        end_child(child, ends[0]);
    close(ends[0]);
    *backlog = report.backlog;
    return code < 0 ? code : report.code;
}

int ask_connect(const struct control_backlog *backlog)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (backlog->socket[0] || !backlog->socket[1])
        return -1;
    memcpy(address.sun_path, backlog->socket, sizeof address.sun_path);
    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd >= 0 && connect(fd, (struct sockaddr *)&address, sizeof address) < 0) {
        close(fd);
        return -1;
    }
    return fd;
}

/* -1 if the daemon has gone already, or is outside our pid namespace. */
static int open_peer(int fd)
{
    struct ucred peer;
    if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer}) < 0)
        return -1;
    return (int)syscall(SYS_pidfd_open, peer.pid, 0);
}

int ask_socket(int fd, bool patient, struct control_backlog *backlog)
{
    uint64_t patience_ms = patient ? backlog->timeout_ms : MOMENT_MS;
    int daemon = open_peer(fd);
    send(fd, &patience_ms, sizeof patience_ms, MSG_NOSIGNAL); /* it may have answered already */
    int code = receive(fd, backlog, sizeof *backlog, patience_ms + silence_ms(patient));
    close(fd);
    if (daemon < 0)
        return code;
    /* It closes its session first, so the next mount finds none of its leases in the way. */
    if (code == 0 && backlog->stored && backlog->ended)
        poll(&(struct pollfd){.fd = daemon, .events = POLLIN}, 1, (int)silence_ms(patient));
    close(daemon);
    return code;
}
