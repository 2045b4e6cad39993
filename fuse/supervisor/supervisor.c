#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "common/env/log_file.h"
#include "fuse/mount/loop/spill.h"
#include "fuse/supervisor/address.h"
#include "fuse/supervisor/internal.h"

enum {
    RETRY_MS = 1000,
    /* A crash this soon after the start counts. After a few, the requests that were left are
     * failed, and after more the mount is given up. SIGKILL says nothing about those, and does not
     * count. */
    SOON_MS = 10000,
    SUSPICIOUS_CRASHES = 3,
    MOST_CRASHES = 10,
};

static void finish(struct supervisor *supervisor, int code, const char *why)
{
    supervisor->over = true;
    supervisor->code = code < 0 ? error_set(supervisor->error, code, "%s", why) : 0;
}

int supervisor_start_child(struct supervisor *supervisor, struct child *child, enum daemon_job job,
                           struct error *error)
{
    bool restarts = job == DAEMON_JOB_RESTART;
    const struct restart *restart = &supervisor->restart;
    supervisor->started_ms = clock_ms();
    return child_start(child,
                       &(struct child_plan){restarts ? restart->program : supervisor->program,
                                            supervisor->request->words, supervisor->files,
                                            supervisor->state, job,
                                            restarts ? restart->lists : supervisor->lists},
                       error);
}

void supervisor_go(struct supervisor *supervisor)
{
    struct child *daemon = &supervisor->daemon;
    daemon->started = true;
    note_send(daemon->socket, NOTE_GO,
              supervisor->crashes >= SUSPICIOUS_CRASHES ? GO_WITHOUT_REQUESTS : GO_ON, NULL,
              attachment_fd(&supervisor->attachment));
    if (supervisor->stopping)
        kill(daemon->pid, SIGTERM);
}

static void take_ready(struct supervisor *supervisor)
{
    struct child *daemon = &supervisor->daemon;
    if (!supervisor->attachment.session) {
        daemon->code = attachment_mount(&supervisor->attachment, supervisor->request->mountpoint,
                                        supervisor->state->kernel_options, &daemon->failure);
        supervisor->state->device = supervisor->attachment.device;
    }
    if (daemon->code == 0)
        supervisor_go(supervisor);
    else
        note_send(daemon->socket, NOTE_LEAVE, 0, NULL, -1);
}

static void take_serving(struct supervisor *supervisor)
{
    supervisor->daemon.serving = true;
    restart_end(supervisor, 0, NULL);
    if (supervisor->has_served)
        return;
    supervisor->has_served = true;
    supervisor->listener = supervisor_listen(supervisor->attachment.device);
    attachment_raise_read_ahead(&supervisor->attachment);
    supervisor->request->ready(supervisor->request->context, supervisor->daemon.pid);
}

static void end_mount(struct supervisor *supervisor, bool detach)
{
    restart_end(supervisor, -ENOTCONN, "the mount has ended");
    if (supervisor->listener >= 0) /* the kernel may give our device to the next mount */
        close(supervisor->listener);
    supervisor->listener = -1;
    attachment_end(&supervisor->attachment, detach);
}

static const char *describe_end(int status, struct arena *arena)
{
    if (status < 0)
        return "died";
    if (!WIFSIGNALED(status))
        return arena_printf(arena, "crashed with status %d", WEXITSTATUS(status));
    return WTERMSIG(status) == SIGKILL
               ? "was killed"
               : arena_printf(arena, "crashed: %s", g_strsignal(WTERMSIG(status)));
}

static void take_death(struct supervisor *supervisor)
{
    SCOPED_ARENA(arena);
    struct child *daemon = &supervisor->daemon;
    bool is_last = daemon->ending || !supervisor->has_served, expected = daemon->leaving;
    if (is_last)
        end_mount(supervisor, true);
    int status = child_end(daemon, is_last);
    const char *why = daemon->code < 0
                          ? daemon->failure.message
                          : arena_printf(&arena, "the daemon %s", describe_end(status, &arena));
    if (is_last) {
        finish(supervisor, daemon->code < 0 ? daemon->code : status == 0 ? 0 : -EIO, why);
        return;
    }
    if (!expected || status > 0)
        log_error("%s: %s; starting another", supervisor->request->mountpoint, why);
    bool innocent =
        daemon->code == 0 && (status <= 0 || (WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL));
    if (clock_ms() > supervisor->started_ms + SOON_MS)
        supervisor->crashes = 0;
    supervisor->crashes += !innocent;
    if (restart_promote(supervisor))
        return;
    restart_end(supervisor, -EIO, why);
    if (innocent || supervisor->crashes < SUSPICIOUS_CRASHES)
        supervisor->started_ms = 0; /* the next one need not wait */
}

static void hear_daemon(struct supervisor *supervisor)
{
    struct child *daemon = &supervisor->daemon;
    struct note note;
    if (!note_receive(daemon->socket, &note, NULL)) {
        take_death(supervisor);
    } else if (note.kind == NOTE_READY) {
        take_ready(supervisor);
    } else if (note.kind == NOTE_HOLDING) {
        child_watch(daemon);
    } else if (note.kind == NOTE_SERVING) {
        take_serving(supervisor);
    } else if (note.kind == NOTE_STAYING) {
        daemon->leaving = false;
        restart_end(supervisor, MIN(note.number, -1), note.text);
    } else if (note.kind == NOTE_ENDING) {
        daemon->ending = true;
        end_mount(supervisor, true);
    } else if (note.kind == NOTE_FAILED && daemon->code == 0) {
        daemon->code = error_set(&daemon->failure, MIN(note.number, -1), "%s", note.text);
    }
}

/* Daemons that have lingered. The others are reaped with their deaths. */
static void reap(const struct supervisor *supervisor)
{
    siginfo_t ended;
    while (ended.si_pid = 0, waitid(P_ALL, 0, &ended, WEXITED | WNOHANG | WNOWAIT) == 0 &&
                                 ended.si_pid != 0 && ended.si_pid != supervisor->daemon.pid &&
                                 ended.si_pid != supervisor->restart.next.pid)
        waitpid(ended.si_pid, NULL, 0);
}

static void hear_signal(struct supervisor *supervisor, int signals)
{
    struct signalfd_siginfo signal;
    struct error error;
    if (read(signals, &signal, sizeof signal) != sizeof signal || signal.ssi_signo == SIGCHLD)
        return;
    bool reloads = signal.ssi_signo == SIGHUP;
    const char *log_file = supervisor->request->log_file;
    if (reloads && log_file && log_file_open(log_file, &error) < 0)
        log_error("%s", error.message);
    supervisor->stopping |= !reloads;
    if (supervisor->daemon.pid)
        kill(supervisor->daemon.pid, reloads ? SIGHUP : SIGTERM);
}

/* Returns whether something is to be tried again later. */
static bool mend(struct supervisor *supervisor)
{
    struct error error;
    if (!supervisor->daemon.pid && supervisor->crashes >= MOST_CRASHES)
        finish(supervisor, -EIO, "its daemons keep failing, so the mount is given up");
    else if (!supervisor->daemon.pid && clock_ms() >= supervisor->started_ms + RETRY_MS &&
             supervisor_start_child(supervisor, &supervisor->daemon, DAEMON_JOB_RECOVER, &error) <
                 0)
        log_error("%s: %s", supervisor->request->mountpoint, error.message);
    /* The supervisor of the last mount with this device may not have noticed its end yet. */
    bool is_deaf =
        supervisor->has_served && supervisor->attachment.session && supervisor->listener < 0;
    if (is_deaf)
        supervisor->listener = supervisor_listen(supervisor->attachment.device);
    return is_deaf || !supervisor->daemon.pid;
}

/* One event at a time, since each may close the sockets of others. */
static void hear(struct supervisor *supervisor, int signals, int timeout_ms)
{
    enum {
        DAEMON,
        NEXT,
        SIGNALS,
        COMMAND,
        LISTENER,
        CALLERS
    };
    const struct restart *restart = &supervisor->restart;
    guint count = CALLERS + supervisor->callers->len, first = 0;
    struct pollfd *fds = g_newa(struct pollfd, count);
    const int known[] = {supervisor->daemon.pid ? supervisor->daemon.socket : -1,
                         restart->next.pid ? restart->next.socket : -1, signals, restart->command,
                         supervisor->listener};
    for (guint i = 0; i < count; i++)
        fds[i] = (struct pollfd){
            .fd = i < CALLERS ? known[i] : g_array_index(supervisor->callers, int, i - CALLERS),
            .events = POLLIN};
    if (poll(fds, count, timeout_ms) <= 0)
        return;
    while (!fds[first].revents)
        first++;
    if (first == DAEMON)
        hear_daemon(supervisor);
    else if (first == NEXT)
        restart_hear_next(supervisor);
    else if (first == SIGNALS)
        hear_signal(supervisor, signals);
    else if (first == COMMAND)
        restart_hear_command(supervisor);
    else if (first == LISTENER)
        restart_accept(supervisor);
    else
        restart_hear_caller(supervisor, fds[first].fd);
}

static int make_state(struct supervisor *supervisor, struct error *error)
{
    const struct supervisor_request *request = supervisor->request;
    struct error unusable;
    for (int fd = STATE_FD_STATE; fd < STATE_FD_SPILL; fd++)
        if ((supervisor->files[fd] = memfd_create("gfsfs", MFD_CLOEXEC)) < 0)
            return error_from_errno(error, "cannot make a file in memory");
    if (spill_open(request->spill_dir, &supervisor->files[STATE_FD_SPILL], &unusable) < 0)
        log_warning("waiting writes will stay in memory, beyond write_buffer: spill_dir: %s",
                    unusable.message);
    struct mount_state *state = mount_state_map(supervisor->files[STATE_FD_STATE], error);
    if (!state)
        return -ENOMEM;
    supervisor->state = state;
    state->format = LEDGER_FORMAT;
    robust_mutex_init(&state->alive);
    g_strlcpy(state->mountpoint, request->mountpoint, sizeof state->mountpoint);
    g_strlcpy(state->folder, request->folder, sizeof state->folder);
    g_strlcpy(state->source, request->source, sizeof state->source);
    g_strlcpy(state->kernel_options, request->kernel_options, sizeof state->kernel_options);
    state->flags = request->flags;
    mount_state_describe(state, request->description);
    state->has_spill = supervisor->files[STATE_FD_SPILL] >= 0;
    /* A daemon that has crashed is replaced by the same build, whatever is installed by then. */
    supervisor->program = open("/proc/self/exe", O_PATH | O_CLOEXEC);
    return supervisor->program < 0 ? error_from_errno(error, "/proc/self/exe") : 0;
}

/* Daemons start with these blocked too. */
static int open_signals(void)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGTERM);
    sigaddset(&set, SIGINT);
    sigaddset(&set, SIGHUP);
    sigaddset(&set, SIGCHLD);
    signal(SIGCHLD, SIG_DFL);
    pthread_sigmask(SIG_SETMASK, &set, NULL);
    return signalfd(-1, &set, SFD_CLOEXEC);
}

int supervisor_run(const struct supervisor_request *request, struct error *error)
{
    struct supervisor supervisor = {.request = request,
                                    .program = -1,
                                    .lists = g_strdup(""),
                                    .error = error,
                                    .listener = -1,
                                    .callers = g_array_new(false, false, sizeof(int)),
                                    .restart = {.command = -1, .program = -1}};
    memset(supervisor.files, -1, sizeof supervisor.files);
    int signals = open_signals();
    int code = signals < 0 ? error_from_errno(error, "signalfd") : make_state(&supervisor, error);
    if (code == 0)
        code = supervisor_start_child(&supervisor, &supervisor.daemon, DAEMON_JOB_MOUNT, error);
    while (code == 0 && !supervisor.over) {
        reap(&supervisor);
        bool again = mend(&supervisor);
        if (!supervisor.over)
            hear(&supervisor, signals, again ? RETRY_MS : -1);
    }
    /* A mount that is given up stays in the tree, so that nobody writes to the folder beneath. */
    end_mount(&supervisor, false);
    g_array_append_vals(supervisor.callers, supervisor.files, STATE_FD_END);
    g_array_append_vals(supervisor.callers, (int[]){signals, supervisor.program}, 2);
    for (guint i = 0; i < supervisor.callers->len; i++)
        if (g_array_index(supervisor.callers, int, i) >= 0)
            close(g_array_index(supervisor.callers, int, i));
    g_array_free(supervisor.callers, true);
    g_free(supervisor.lists);
    mount_state_unmap(supervisor.state);
    return code < 0 ? code : supervisor.code;
}
