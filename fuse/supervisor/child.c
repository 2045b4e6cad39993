#include "fuse/supervisor/child.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/env/caller.h"
#include "fuse/mount/loop/slots.h"

enum {
    EXIT_WAIT_MS = 100, /* only for the log, and for counting crashes */
    CANNOT_RUN = 127,
};

/* Between fork and exec. */
static _Noreturn void become_daemon(const struct child_plan *plan, int socket)
{
    int moved[STATE_FD_END];
    int program = fcntl(plan->program, F_DUPFD_CLOEXEC, STATE_FD_END);
    for (int fd = STATE_FD_NOTES; fd < STATE_FD_END; fd++)
        moved[fd] =
            fcntl(fd == STATE_FD_NOTES ? socket : plan->files[fd], F_DUPFD_CLOEXEC, STATE_FD_END);
    for (int fd = STATE_FD_NOTES; fd < STATE_FD_END; fd++)
        if (dup2(moved[fd], fd) < 0)
            close(fd);
    fexecve(program, plan->words, environ);
    note_send(STATE_FD_NOTES, NOTE_FAILED, -errno, "its program cannot be run", -1);
    _exit(CANNOT_RUN);
}

int child_start(struct child *child, const struct child_plan *plan, struct error *error)
{
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
        return error_from_errno(error, "cannot make a socket");
    note_send(ends[0], NOTE_JOB, (int32_t)plan->job, plan->lists, -1);
    pid_t pid = fork();
    if (pid == 0)
        become_daemon(plan, ends[1]);
    int code = pid < 0 ? error_from_errno(error, "cannot start the daemon") : 0;
    close(ends[1]);
    if (code < 0)
        close(ends[0]);
    else
        *child = (struct child){.pid = pid, .socket = ends[0], .state = plan->state};
    return code;
}

static void *await_death(void *context)
{
    struct child *child = context;
    robust_mutex_lock(&child->state->alive);
    pthread_mutex_unlock(&child->state->alive);
    shutdown(child->socket, SHUT_RD);
    return NULL;
}

void child_watch(struct child *child)
{
    struct backoff backoff = {0};
    while (pthread_create(&child->watcher, NULL, await_death, child) != 0)
        backoff_wait(&backoff, 0, NULL);
    child->watched = true;
}

int child_end(struct child *child, bool awaited)
{
    if (!child->started && !awaited)
        kill(child->pid, SIGKILL);
    if (child->watched)
        pthread_join(child->watcher, NULL);
    close(child->socket);
    int status = -1, process = (int)syscall(SYS_pidfd_open, child->pid, 0);
    if (process >= 0) {
        poll(&(struct pollfd){.fd = process, .events = POLLIN}, 1, EXIT_WAIT_MS);
        close(process);
    }
    if (waitpid(child->pid, &status, awaited ? 0 : WNOHANG) <= 0)
        status = -1;
    child->pid = 0;
    return status;
}
