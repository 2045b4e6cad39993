#include "fuse/cli/local/local_server.h"

#include <fcntl.h>
#include <glib.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "common/env/clock.h"

static const char *path_of(const struct local_server *server, const char *name)
{
    return arena_printf(server->arena, "%s/%s", server->folder, name);
}

/* A short file without its surrounding blanks, or NULL. */
static const char *read_text(const char *path, struct arena *arena)
{
    g_autofree char *text = NULL;
    return g_file_get_contents(path, &text, NULL, NULL) ? arena_text(arena, g_strstrip(text))
                                                        : NULL;
}

static bool is_our_process(const struct local_server *server, pid_t pid)
{
    struct arena *arena = server->arena;
    const char *name = read_text(arena_printf(arena, "/proc/%d/comm", pid), arena);
    struct stat folder, working;
    return name && strcmp(name, server->program) == 0 && stat(server->folder, &folder) == 0 &&
           stat(arena_printf(arena, "/proc/%d/cwd", pid), &working) == 0 &&
           folder.st_dev == working.st_dev && folder.st_ino == working.st_ino;
}

static int open_process(pid_t pid)
{
    return (int)syscall(SYS_pidfd_open, pid, 0);
}

void local_server_open(struct local_server *server, const char *dir, const char *name,
                       const char *program, struct arena *arena)
{
    *server = (struct local_server){
        .arena = arena,
        .name = name,
        .program = program,
        .folder = arena_printf(arena, "%s/%s", dir, name),
        .pidfd = -1,
    };
    const char *text = read_text(path_of(server, "pid"), arena);
    guint64 pid;
    if (!text || !g_ascii_string_to_unsigned(text, 10, 1, INT_MAX, &pid, NULL))
        return;
    /* In this order, the descriptor can only be of the process that was checked, or of a dead one.
     */
    server->pidfd = open_process((pid_t)pid);
    if (!is_our_process(server, (pid_t)pid))
        local_server_close(server);
}

void local_server_close(struct local_server *server)
{
    if (server->pidfd >= 0)
        close(server->pidfd);
    server->pidfd = -1;
}

static bool exits_within(const struct local_server *server, int ms)
{
    struct pollfd process = {.fd = server->pidfd, .events = POLLIN};
    return server->pidfd < 0 || poll(&process, 1, ms) > 0;
}

bool local_server_is_running(const struct local_server *server)
{
    return !exits_within(server, 0);
}

/* Beside this program, so that a build tree runs its own servers; or else on the PATH. */
static int find_program(const char *name, struct arena *arena, const char **path,
                        struct error *error)
{
    g_autofree char *self = g_file_read_link("/proc/self/exe", NULL);
    g_autofree char *folder = g_path_get_dirname(self ? self : "/");
    *path = arena_printf(arena, "%s/%s", folder, name);
    if (access(*path, X_OK) == 0)
        return 0;
    g_autofree char *found = g_find_program_in_path(name);
    if (!found)
        return error_set(error, -ENOENT, "%s is neither in %s nor on the PATH; install it", name,
                         folder);
    *path = arena_text(arena, found);
    return 0;
}

static int command_line(const char *program, const struct option_texts *flags,
                        const char *const *more, struct arena *arena, char ***argv,
                        struct error *error)
{
    struct option_texts words = {0};
    int code = find_program(program, arena, ARENA_PUSH(arena, words.items), error);
    for (; *more; more++)
        *ARENA_PUSH(arena, words.items) = *more;
    for (size_t i = 0; i < flags->items_count; i++)
        *ARENA_PUSH(arena, words.items) = flags->items[i];
    *ARENA_PUSH(arena, words.items) = NULL;
    *argv = (char **)words.items;
    return code;
}

/* Returns 0 or an errno. The server keeps nothing of ours: our caller may wait for a pipe to close.
 */
static int spawn_detached(const struct local_server *server, char **argv, pid_t *pid)
{
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_addchdir_np(&actions, server->folder);
    posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    posix_spawn_file_actions_addopen(&actions, STDOUT_FILENO, "log", O_WRONLY | O_CREAT | O_APPEND,
                                     0644);
    posix_spawn_file_actions_adddup2(&actions, STDOUT_FILENO, STDERR_FILENO);
    posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1);

    posix_spawnattr_t attributes;
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID);
    /* That names the user's credentials, which may be another cluster's, or not be there yet. */
    g_auto(GStrv) environment = g_environ_unsetenv(g_get_environ(), "GFSFS_CREDENTIALS");
    int failure = posix_spawn(pid, argv[0], &actions, &attributes, argv, environment);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&actions);
    return failure;
}

int local_server_start(struct local_server *server, const struct option_texts *flags,
                       struct error *error)
{
    const char *own[] = {"--data", path_of(server, "data"), "--address-file",
                         path_of(server, "address"), NULL};
    if (strcmp(server->program, LOCAL_ETCD_PROGRAM) == 0) {
        own[0] = "--data-dir";
        own[2] = NULL;
    }
    char **argv;
    int code = command_line(server->program, flags, own, server->arena, &argv, error);
    if (code < 0)
        return code;
    if (mkdir(server->folder, 0755) < 0 && errno != EEXIST)
        return error_from_errno(error, "cannot create %s", server->folder);
    unlink(path_of(server, "address"));
    struct stat log;
    server->log_start = stat(path_of(server, "log"), &log) == 0 ? log.st_size : 0;

    pid_t pid;
    errno = spawn_detached(server, argv, &pid);
    if (errno)
        return error_from_errno(error, "cannot start %s in %s", argv[0], server->folder);
    local_server_close(server);
    server->started = true;
    server->pidfd = open_process(pid);
    const char *line = arena_printf(server->arena, "%d\n", pid);
    if (server->pidfd < 0 ||
        !g_file_set_contents_full(path_of(server, "pid"), line, -1, G_FILE_SET_CONTENTS_CONSISTENT,
                                  0644, NULL)) {
        code = error_from_errno(error, "cannot keep track of %s", server->folder);
        kill(pid, SIGKILL);
    }
    return code;
}

const char *local_server_address(const struct local_server *server)
{
    return read_text(path_of(server, "address"), server->arena);
}

int local_server_failure(const struct local_server *server, struct error *error)
{
    char text[8192] = "";
    int fd = open(path_of(server, "log"), O_RDONLY | O_CLOEXEC);
    if (fd >= 0) {
        off_t start = MAX(server->log_start, lseek(fd, 0, SEEK_END) - (off_t)sizeof text + 1);
        if (pread(fd, text, sizeof text - 1, start) < 0)
            text[0] = '\0';
        close(fd);
    }
    const char *newline = strrchr(g_strchomp(text), '\n');
    const char *line = newline ? newline + 1 : text;
    const char *heading = strstr(line, " error: ");
    return error_set(error, -EIO, "%s has exited: %s (from %s)", server->name,
                     heading ? heading + strlen(" error: ") : line, path_of(server, "log"));
}

int local_server_signal(const struct local_server *server, int number, struct error *error)
{
    if (server->pidfd < 0 || syscall(SYS_pidfd_send_signal, server->pidfd, number, NULL, 0) == 0 ||
        errno == ESRCH)
        return 0;
    return error_from_errno(error, "cannot stop %s", server->name);
}

bool local_server_wait_exit(struct local_server *server, uint64_t deadline_ms)
{
    uint64_t now_ms = clock_ms();
    uint64_t left_ms = deadline_ms > now_ms ? MIN(deadline_ms - now_ms, INT_MAX) : 0;
    if (!exits_within(server, deadline_ms ? (int)left_ms : -1))
        return false;
    local_server_close(server);
    unlink(path_of(server, "pid"));
    unlink(path_of(server, "address"));
    return true;
}

int local_program_check(const char *program, const struct option_texts *flags, struct arena *arena,
                        const char **config, struct error *error)
{
    char **argv;
    int code =
        command_line(program, flags, (const char *[]){"--print-config", NULL}, arena, &argv, error);
    if (code < 0)
        return code;
    g_autofree char *output = NULL;
    g_autofree char *complaint = NULL;
    g_autoptr(GError) failure = NULL;
    int status;
    if (!g_spawn_sync(NULL, argv, NULL, G_SPAWN_DEFAULT, NULL, NULL, &output, &complaint, &status,
                      &failure))
        return error_set(error, -EIO, "%s", failure->message);
    if (status != 0)
        return error_set(error, -EINVAL, "%.*s", (int)strcspn(complaint, "\n"), complaint);
    *config = arena_printf(arena, "\n%s", output);
    return 0;
}
