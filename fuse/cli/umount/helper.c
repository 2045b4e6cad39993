/* The daemon is asked twice to store what it has. The first time is before the unmount, so that a
 * failure leaves the mount in place. The second is after it, because of this:
 *
 *   1. The daemon answers that nothing is left.
 *   2. A program creates, writes and closes a file, and the daemon queues that.
 *   3. umount(2) succeeds, since no file is open. */
#include "fuse/cli/umount/helper.h"

#include <inttypes.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/base/units.h"
#include "fuse/cli/base/cli.h"
#include "fuse/cli/umount/ask.h"

#define UMOUNT "/bin/umount"

enum {
    UMOUNT_EXIT_USAGE = 1,
    UMOUNT_EXIT_FAILED = 32
};

struct umount_flags {
    bool lazy, force, no_mtab, read_only, verbose;
    const char *type;
    const char *namespace;
};

#define AT(field) offsetof(struct umount_flags, field)

static const struct option_spec options[] = {
    {"lazy", OPTION_BOOL, AT(lazy), "false",
     .help = "detach the mount even if it is busy or has changes left", .letter = 'l'},
    {"force", OPTION_BOOL, AT(force), "false",
     .help = "fail all calls, and unmount even if changes are left", .letter = 'f'},
    {"read_only", OPTION_BOOL, AT(read_only), "false",
     .help = "if the mount is busy, make it read-only", .letter = 'r'},
    {"no_mtab", OPTION_BOOL, AT(no_mtab), "false", .help = "as in umount(8)", .letter = 'n'},
    {"verbose", OPTION_BOOL, AT(verbose), "false", .help = "say what is done", .letter = 'v'},
    {"types", OPTION_TEXT, AT(type), NULL, .help = "has no effect", .value = "TYPE", .letter = 't'},
    {"namespace", OPTION_TEXT, AT(namespace), NULL, .help = "unmount in this mount namespace",
     .value = "FILE", .letter = 'N'},
};

static const struct option_table table = {
    .program = "umount.fuse.gfsfs",
    .usage = "DIR [-lfrnv]",
    .summary = "What umount(8) runs for a gfsfs mount. Succeeds only when all its changes are "
               "stored.",
    .example = "umount /mnt/gfsfs",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

/* umount(8) knows who may unmount what, has the privilege for it, and keeps its own table. */
static int run_umount(const char *path, const struct umount_flags *flags)
{
    const struct {
        bool is_wanted;
        const char *word;
    } choices[] = {{true, "umount"},
                   {true, "--internal-only"},
                   {path[0] == '/', "--no-canonicalize"},
                   {flags->lazy, "--lazy"},
                   {flags->force, "--force"},
                   {flags->read_only, "--read-only"},
                   {flags->no_mtab, "--no-mtab"},
                   {flags->verbose, "--verbose"},
                   {flags->namespace != NULL, "--namespace"},
                   {flags->namespace != NULL, flags->namespace},
                   {true, "--"},
                   {true, path}};
    char *words[G_N_ELEMENTS(choices) + 1] = {NULL};
    for (size_t i = 0, count = 0; i < G_N_ELEMENTS(choices); i++)
        if (choices[i].is_wanted)
            words[count++] = (char *)choices[i].word;
    pid_t child;
    int status, failure = posix_spawn(&child, UMOUNT, NULL, NULL, words, environ);
    if (failure) {
        cli_say(table.program, "cannot run %s: %s", UMOUNT, g_strerror(failure));
        return UMOUNT_EXIT_FAILED;
    }
    return waitpid(child, &status, 0) == child && WIFEXITED(status) ? WEXITSTATUS(status)
                                                                    : UMOUNT_EXIT_FAILED;
}

static const char *describe(struct cli *cli, const struct control_backlog *left)
{
    return arena_printf(&cli->arena, "%" PRIu64 " %s with %s of data %s not stored yet",
                        left->changes, left->changes == 1 ? "change" : "changes",
                        units_size_rounded(left->bytes).text, left->changes == 1 ? "is" : "are");
}

/* Whether the first answer lets a plain unmount go ahead. If not, says why. */
static bool may_unmount(struct cli *cli, const char *path, int code,
                        const struct control_backlog *left)
{
    if (code == -ETIMEDOUT) {
        cli_say(table.program,
                "%s stays mounted: its daemon does not say whether all changes are stored; check "
                "that it runs, and the cluster with `gfsfs status`; `umount -l` detaches it anyway",
                path);
        return false;
    }
    if (code == 0 && !left->stored) {
        cli_say(table.program,
                "%s stays mounted: after %s, %s; check the cluster with `gfsfs status` and try "
                "again; `umount -l` detaches it anyway, and may lose them",
                path, units_duration_text(left->timeout_ms).text, describe(cli, left));
        return false;
    }
    return true;
}

/* Says what the last answer means for a mount that is gone, and returns the exit status. */
static int conclude(struct cli *cli, const char *path, int code, const struct control_backlog *left)
{
    if (code == -ENOTCONN)
        cli_say(table.program,
                "%s is unmounted, but its daemon has died; what it had not stored is lost", path);
    else if (code < 0)
        cli_say(table.program,
                "%s is unmounted, but its daemon did not say whether all changes are stored: %s",
                path, g_strerror(-code));
    else if (!left->stored)
        cli_say(table.program,
                "%s is unmounted, but %s; keep this machine running and check the cluster with "
                "`gfsfs status`: the daemon tries for a limited time, and logs what it loses",
                path, describe(cli, left));
    if (left->losses)
        cli_say(table.program,
                "%s is unmounted, but changes were lost that no fsync has reported; see the "
                "mount's log, and check the files that were written last",
                path);
    return code < 0 || !left->stored || left->losses ? UMOUNT_EXIT_FAILED : EXIT_DONE;
}

bool umount_helper_is_meant(int argc, char **argv)
{
    g_autofree char *name = g_path_get_basename(argc > 0 ? argv[0] : "");
    return g_str_has_prefix(name, "umount.");
}

int umount_helper_run(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct umount_flags flags;
    if (!cli_parse(&cli, argc, argv, &flags, "DIR"))
        return cli.status == EXIT_DONE ? EXIT_DONE : UMOUNT_EXIT_USAGE;
    const char *path = cli.operands.items[0];
    bool patient = !flags.lazy && !flags.force;

    struct control_backlog left;
    int code = ask_mount(path, flags.namespace, patient, &left);
    if (patient && !may_unmount(&cli, path, code, &left))
        return UMOUNT_EXIT_FAILED;
    /* Clearing these away is the remedy, and nothing could have gone better. */
    bool was_dead = code == -ENOTCONN || (code == -ETIMEDOUT && flags.force);
    int fd = code == 0 ? ask_connect(&left) : -1;
    int status = run_umount(path, &flags);
    if (status != EXIT_DONE) {
        if (fd >= 0)
            close(fd);
        return status;
    }
    if (fd >= 0)
        code = ask_socket(fd, patient, &left);
    status = conclude(&cli, path, code, &left);
    return was_dead ? EXIT_DONE : status;
}
