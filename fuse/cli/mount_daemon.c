#include "fuse/cli/mount_daemon.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/base/units.h"
#include "common/env/clock.h"
#include "common/rpc/master_link.h"
#include "fuse/cli/mount_description.h"
#include "fuse/cli/mount_scope.h"
#include "fuse/mount/mount_table.h"
#include "fuse/supervisor/supervisor.h"

enum {
    PROBE_MS = 3000,  /* with bg: the most that a silent master holds up the boot */
    TURN_MS = 5000,   /* waiting for another daemon that is mounting at the same place */
    GRACE_MS = 15000, /* beyond connect_timeout, before the daemon counts as stuck */
    REPORT_FD = 3,
};

/* What a daemon tells the process that started it, once, in one write to a pipe. */
struct report {
    int code; /* 0: mounted; -EINPROGRESS: still trying; else it has failed */
    struct error error;
};

struct daemon {
    const struct mount_job *job;
    const char *folder; /* that the command was run in */
    int report_fd;      /* -1 in the foreground, and once the report is sent */
    int turn_fd;        /* the covered directory, locked until the mount is in the table; or -1 */
};

static void send_report(struct daemon *daemon, int code, const struct error *error)
{
    if (daemon->report_fd < 0)
        return;
    /* Only now, so that Ctrl-C on the caller also ends a daemon that has not yet mounted. */
    setsid();
    if (!daemon->job->options->log_file)
        dup2(STDOUT_FILENO, STDERR_FILENO);
    struct report report = {.code = code};
    if (error)
        g_strlcpy(report.error.message, error->message, sizeof report.error.message);
    if (write(daemon->report_fd, &report, sizeof report) < 0)
        log_debug("the caller has gone: %s", g_strerror(errno));
    close(daemon->report_fd);
    daemon->report_fd = -1;
}

static void end_turn(struct daemon *daemon)
{
    if (daemon->turn_fd >= 0)
        close(daemon->turn_fd);
    daemon->turn_fd = -1;
}

static void on_ready(void *context, pid_t child)
{
    struct daemon *daemon = context;
    end_turn(daemon);
    mount_scope_enter(daemon->job, child);
    send_report(daemon, 0, NULL);
}

static int check_cache_dir(const struct mount_job *job, struct error *error)
{
    const char *cache = job->options->client.cache_dir;
    if (!cache || !*cache)
        return 0;
    g_autofree char *plain = g_canonicalize_filename(cache, "/");
    size_t length = strlen(job->mountpoint);
    if (*cache != '/' ||
        (strncmp(plain, job->mountpoint, length) == 0 && strchr("/", plain[length])))
        return error_set(error, -EINVAL,
                         "cache_dir must be an absolute path outside the mount, and %s is not",
                         cache);
    return 0;
}

static int check_mountpoint(const struct mount_job *job, struct error *error)
{
    SCOPED_ARENA(arena);
    struct mount_table table;
    int code = mount_table_read(&arena, &table, error);
    if (code < 0)
        return code;
    const struct mount_entry *mount = mount_table_at(&table, job->mountpoint);
    if (mount && strcmp(mount->source, job->source_text) == 0)
        return error_set(error, -EEXIST,
                         "it is already mounted there; to mount it afresh, first run `umount %s`",
                         job->mountpoint);

    struct stat status;
    if (stat(job->mountpoint, &status) < 0) {
        code = error_from_errno(error, "%s", job->mountpoint);
        return code == -ENOTCONN ? cli_advise(error, code, "a dead mount is in the way: umount it")
                                 : code;
    }
    if (!S_ISDIR(status.st_mode))
        return error_set(error, -ENOTDIR, "%s is not a directory", job->mountpoint);
    return check_cache_dir(job, error);
}

static int check_device(struct error *error)
{
    if (access("/dev/fuse", R_OK | W_OK) == 0)
        return 0;
    int code = error_from_errno(error, "/dev/fuse");
    return cli_advise(error, code,
                      code == -ENOENT ? "run `modprobe fuse`, or give the container that device"
                                      : "mount as root, or have the device's mode set to 0666");
}

/* Two runs of `mount -a` with bg leave two daemons, which see the master come up together. Anyone
 * can hold this lock, so a daemon that does not get it goes on without. */
static int take_turn(struct daemon *daemon, struct error *error)
{
    daemon->turn_fd = open(daemon->job->mountpoint, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    struct caller caller = {.deadline_ms = clock_ms() + TURN_MS};
    struct backoff backoff = {0};
    while (daemon->turn_fd >= 0 && flock(daemon->turn_fd, LOCK_EX | LOCK_NB) < 0 &&
           errno == EWOULDBLOCK && backoff_wait(&backoff, 0, &caller) == 0)
        continue;
    return check_mountpoint(daemon->job, error);
}

static int open_link(const struct mount_job *job, bool for_session, struct http_client *http,
                     struct master_link **link, struct error *error)
{
    const struct keyring_wish wish = {.given = job->credentials, .session = for_session};
    int code = master_link_new(http, job->source.masters, link, error);
    return code < 0 ? code : master_link_use_credentials(*link, &wish, error);
}

static int ask_master(struct master_link *link, bool patiently, struct error *error)
{
    SCOPED_ARENA(arena);
    struct space space;
    struct master_call call = {
        .route = route_statfs(),
        .request = &(struct view_request){.ino = ROOT_INO},
        .reply = &space,
        .arena = &arena,
    };
    struct caller caller = {.deadline_ms = clock_ms() + (patiently ? GRACE_MS : PROBE_MS)};
    return (patiently ? master_link_call : master_link_try)(link, &call, &caller, error);
}

static bool means_away(int code)
{
    return code == -E_UNREACHABLE || code == -E_BUSY || code == -ETIMEDOUT;
}

static int wait_for_master(struct daemon *daemon, struct error *error)
{
    const struct mount_job *job = daemon->job;
    struct http_client *http = http_client_new();
    struct master_link *link = NULL;
    struct backoff backoff = {0};
    int code = open_link(job, false, http, &link, error);
    while (code == 0 && means_away(ask_master(link, false, error))) {
        if (backoff.tries == 0)
            log_warning("%s is waiting for its master: %s", job->mountpoint, error->message);
        send_report(daemon, -EINPROGRESS, error);
        backoff_wait(&backoff, 0, NULL);
        code = check_mountpoint(job, error);
    }
    if (link)
        master_link_free(link);
    http_client_free(http);
    return code;
}

int mount_daemon_check_restart(const struct mount_job *job, const struct keyring_shelf *in_use,
                               struct error *error)
{
    if (check_cache_dir(job, error) < 0)
        return -EINVAL;
    struct http_client *http = http_client_new();
    struct master_link *link = NULL;
    int code = open_link(job, true, http, &link, error);
    if (code == 0) {
        keyring_inherit(master_link_keyring(link), in_use);
        int answer = ask_master(link, true, error);
        code =
            means_away(answer) || answer == -E_BAD_TOKEN || answer == -E_WRONG_CLUSTER ? answer : 0;
    }
    if (link)
        master_link_free(link);
    http_client_free(http);
    return code;
}

static int serve(struct daemon *daemon, struct error *error)
{
    const struct mount_job *job = daemon->job;
    const struct mount_options *options = job->options;
    mount_options_open_log(options);
    prctl(PR_SET_NAME, "gfsfs");
    signal(SIGPIPE, SIG_IGN);
    sigset_t blocked;
    sigemptyset(&blocked);
    sigaddset(&blocked, SIGHUP);
    sigprocmask(SIG_SETMASK, &blocked, NULL);

    SCOPED_ARENA(arena);
    g_autofree char *spill_dir = g_canonicalize_filename(options->spill_dir, daemon->folder);
    g_autofree char *log_file =
        options->log_file ? g_canonicalize_filename(options->log_file, daemon->folder) : NULL;
    const struct supervisor_request request = {
        .mountpoint = job->mountpoint,
        .folder = daemon->folder,
        .source = job->source_text,
        .kernel_options = mount_options_for_kernel(options, geteuid() == 0, &arena),
        .description = mount_describe(options, &arena),
        .flags = options->flags,
        .spill_dir = spill_dir,
        .log_file = log_file,
        .words = job->daemon_words,
        .ready = on_ready,
        .context = daemon,
    };
    int code = check_mountpoint(job, error);
    if (code == 0)
        code = check_device(error);
    if (code == 0 && options->bg)
        code = wait_for_master(daemon, error);
    if (code == 0)
        code = take_turn(daemon, error);
    if (code == 0)
        code = supervisor_run(&request, error);
    end_turn(daemon);
    if (code == -ETIMEDOUT || code == -E_UNREACHABLE)
        cli_advise(error, code,
                   "check that gfsfs-master listens there, or use -o bg to wait for it");
    return code;
}

/* The daemon keeps nothing of its caller's, who may be waiting for a pipe to close. */
static _Noreturn void become_daemon(const struct mount_job *job, int output_fd, int report_fd)
{
    char *folder = g_get_current_dir();
    int null_fd = open("/dev/null", O_RDWR | O_CLOEXEC);
    INVARIANT(null_fd >= 0 && chdir("/") == 0);
    dup2(null_fd, STDIN_FILENO);
    dup2(null_fd, STDOUT_FILENO);
    dup2(output_fd, STDERR_FILENO);
    if (report_fd != REPORT_FD)
        dup3(report_fd, REPORT_FD, O_CLOEXEC);
    closefrom(REPORT_FD + 1);

    struct daemon daemon = {.job = job, .folder = folder, .report_fd = REPORT_FD, .turn_fd = -1};
    struct error error = {0};
    int code = serve(&daemon, &error);
    if (code < 0)
        log_error("%s: %s", job->mountpoint, error.message);
    else
        error_set(&error, -EINTR, "the daemon was stopped");
    send_report(&daemon, code < 0 ? code : -EINTR, &error);
    g_free(folder);
    exit(code < 0 ? EXIT_FAILED : EXIT_DONE);
}

static int await_report(const struct mount_job *job, pid_t pid, int fd, struct error *error)
{
    const struct mount_options *options = job->options;
    uint64_t limit_ms = MIN(options->connect_timeout_ms + GRACE_MS, INT_MAX);
    bool unlimited = options->connect_timeout_ms == 0 && !options->bg;
    if (poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, unlimited ? -1 : (int)limit_ms) ==
        0) {
        error_set(error, 0, "the mount did not answer within %s",
                  units_duration_text(limit_ms).text);
        if (options->bg)
            return -EINPROGRESS;
        kill(pid, SIGTERM);
        return -ETIMEDOUT;
    }

    struct report report;
    if (read(fd, &report, sizeof report) == sizeof report) {
        *error = report.error;
        return report.code;
    }
    int status = 0;
    waitpid(pid, &status, 0);
    if (WIFSIGNALED(status))
        return error_set(error, -EIO, "the daemon died: %s", g_strsignal(WTERMSIG(status)));
    return error_set(error, -EIO, "the daemon exited with status %d", WEXITSTATUS(status));
}

/* libfuse and fusermount3 give their reasons only on standard error. */
static void relay_output(int fd)
{
    char text[4096];
    ssize_t length = pread(fd, text, sizeof text, 0);
    if (length > 0)
        fwrite(text, 1, (size_t)length, stderr);
}

static int start_detached(const struct mount_job *job, int output_fd, struct error *error)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) < 0)
        return error_from_errno(error, "cannot make a pipe");
    fflush(NULL);
    pid_t pid = fork();
    if (pid == 0)
        become_daemon(job, output_fd, ends[1]);
    int code = pid < 0 ? error_from_errno(error, "cannot start the daemon") : 0;
    close(ends[1]);
    if (code == 0)
        code = await_report(job, pid, ends[0], error);
    close(ends[0]);

    if (code == -EINPROGRESS) {
        cli_say(job->program, "%s; still trying in the background", error->message);
        return 0;
    }
    if (code < 0 && !job->options->log_file)
        relay_output(output_fd);
    return code;
}

int mount_daemon_start(const struct mount_job *job, struct error *error)
{
    const struct mount_options *options = job->options;
    int output_fd =
        options->log_file
            ? open(options->log_file, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC | O_NOCTTY, 0640)
            : memfd_create("gfsfs-output", MFD_CLOEXEC);
    if (output_fd < 0)
        return error_from_errno(error, "cannot open the log %s",
                                options->log_file ? options->log_file : "buffer");
    int code;
    if (options->foreground) {
        if (options->log_file)
            dup2(output_fd, STDERR_FILENO);
        g_autofree char *folder = g_get_current_dir();
        code = serve(&(struct daemon){.job = job, .folder = folder, .report_fd = -1, .turn_fd = -1},
                     error);
    } else {
        code = start_detached(job, output_fd, error);
    }
    close(output_fd);
    return code;
}
