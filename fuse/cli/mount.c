/* gfsfs mount, and the same under the conventions of mount(8)'s helpers. */
#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>
#include <sys/mount.h>
#include <unistd.h>

#include "fuse/cli/base/commands.h"
#include "fuse/cli/mount_daemon.h"
#include "fuse/cli/mount_helper.h"
#include "fuse/mount/mount_table.h"

enum {
    HELPER_EXIT_USAGE = 1,
    HELPER_EXIT_FAILED = 32
};

struct helper_flags {
    bool sloppy, fake, no_mtab, verbose;
    const char *type;
    const char *namespace;
    struct option_texts lists;
};

#define AT(field) offsetof(struct helper_flags, field)

static const struct option_spec helper_options[] = {
    {"options", OPTION_TEXTS, AT(lists), NULL, .help = "see `gfsfs mount --help`",
     .value = "OPTION,...", .letter = 'o'},
    {"sloppy", OPTION_BOOL, AT(sloppy), "false", .help = "pass over unknown options",
     .letter = 's'},
    {"fake", OPTION_BOOL, AT(fake), "false", .help = "check the arguments, but do not mount",
     .letter = 'f'},
    {"no_mtab", OPTION_BOOL, AT(no_mtab), "false", .help = "has no effect", .letter = 'n'},
    {"verbose", OPTION_BOOL, AT(verbose), "false", .help = "say what is done", .letter = 'v'},
    {"types", OPTION_TEXT, AT(type), NULL, .help = "has no effect", .value = "TYPE", .letter = 't'},
    {"namespace", OPTION_TEXT, AT(namespace), NULL, .help = "mount in this mount namespace",
     .value = "FILE", .letter = 'N'},
};

static const struct option_table helper_table = {
    .program = "mount.fuse.gfsfs",
    .usage = "HOST[:PORT][,HOST[:PORT]...]:/PATH DIR [-sfnv] [-o OPTION,...]",
    .summary = "What mount(8) runs for the types fuse.gfsfs and gfsfs.",
    .example = "mount -t fuse.gfsfs 127.0.0.1:7700:/ /mnt/gfsfs",
    .options = helper_options,
    .option_count = G_N_ELEMENTS(helper_options),
};

static int apply_lists(struct cli *cli, const struct option_texts *lists, bool sloppy,
                       struct mount_options *options)
{
    int code = 0;
    for (size_t i = 0; code == 0 && i < lists->items_count; i++)
        code = mount_options_apply(options, lists->items[i], sloppy, &cli->arena, &cli->error);
    return code;
}

/* A failure here is wrong usage. */
static int read_job(struct cli *cli, bool sloppy, struct mount_options *options,
                    struct mount_job *job)
{
    *job = (struct mount_job){
        .program = cli->table->program,
        .source_text = cli->operands.items[0],
        .mountpoint = cli->operands.items[1],
        .options = options,
    };
    int code = apply_lists(cli, &options->lists, sloppy, options);
    job->credentials = mount_options_credentials(options, NULL, &cli->arena);
    return code < 0 ? code : source_parse(job->source_text, &cli->arena, &job->source, &cli->error);
}

/* mount(8) passes every flag that is to hold afterwards. A person passes only the changes. */
static int remount(struct cli *cli, const struct mount_job *job, bool keep_other_flags)
{
    struct mount_table table;
    int code = mount_table_read(&cli->arena, &table, &cli->error);
    if (code < 0)
        return code;
    const struct mount_entry *entry = mount_table_at(&table, job->mountpoint);
    if (!entry)
        return error_set(&cli->error, -EINVAL, "gfsfs is not mounted there");

    struct mount_options merged = {0};
    if (keep_other_flags)
        mount_options_apply(&merged, entry->options, true, &cli->arena, NULL);
    apply_lists(cli, &job->options->lists, true, &merged);
    if (mount(NULL, job->mountpoint, NULL, merged.flags, NULL) < 0) {
        if (errno == EBUSY)
            return error_set(&cli->error, -EBUSY, "a file is open for writing; close it first");
        if (errno == EPERM)
            return error_set(&cli->error, -EPERM, "only root can; unmount and mount again instead");
        return error_from_errno(&cli->error, "the kernel refuses");
    }
    for (size_t i = 0; i < merged.own.items_count; i++)
        if (strcmp(merged.own.items[i], "bg") != 0)
            cli_say(job->program, "%s stays as it was mounted: a remount cannot change it",
                    merged.own.items[i]);
    return 0;
}

static int run_job(struct cli *cli, struct mount_job *job, bool from_helper)
{
    bool is_remount = job->options->flags & MS_REMOUNT;
    int code = mount_table_canonical(job->mountpoint, &cli->arena, &job->mountpoint, &cli->error);
    if (code == -ENOENT && !is_remount)
        cli_advise(&cli->error, code, "create the mount point first");
    if (code == 0)
        code = is_remount ? remount(cli, job, !from_helper) : mount_daemon_start(job, &cli->error);
    if (code < 0 && is_remount)
        cli_say(job->program, "cannot remount %s: %s", job->mountpoint, cli->error.message);
    else if (code < 0)
        cli_say(job->program, "%s on %s: %s", job->source_text, job->mountpoint,
                cli->error.message);
    return code;
}

static const char *absolute(struct cli *cli, const char *prefix, const char *path)
{
    g_autofree char *whole = g_canonicalize_filename(path, NULL);
    return arena_printf(&cli->arena, "%s%s", prefix, *path ? whole : "");
}

/* See mount_serve.h. A daemon runs in another folder, so the configuration file gets its path. */
static char **make_daemon_words(struct cli *cli, const char *kind, char *const *given, size_t count)
{
    const char **words = ARENA_NEW(&cli->arena, const char *, count + 4), **word = words;
    *word++ = "gfsfs";
    *word++ = "daemon";
    *word++ = kind;
    for (size_t i = 0; i < count; i++, word++) {
        *word = given[i];
        if (strcmp(word[-1], "--config") == 0)
            *word = absolute(cli, "", *word);
        else if (g_str_has_prefix(*word, "--config="))
            *word = absolute(cli, "--config=", strchr(*word, '=') + 1);
    }
    if (g_getenv("GFSFS_CONFIG"))
        g_setenv("GFSFS_CONFIG", absolute(cli, "", g_getenv("GFSFS_CONFIG")), true);
    return (char **)words;
}

int command_mount(int argc, char **argv)
{
    SCOPED_CLI(cli, mount_options_table());
    struct mount_options options = {0};
    if (!cli_parse(&cli, argc, argv, &options, "SOURCE DIR"))
        return cli.status;
    struct mount_job job;
    if (read_job(&cli, false, &options, &job) < 0)
        return cli_refuse(&cli, "%s", cli.error.message);
    job.daemon_words = make_daemon_words(&cli, "mount", argv + 1, (size_t)argc - 1);
    return run_job(&cli, &job, false) < 0 ? EXIT_FAILED : EXIT_DONE;
}

bool mount_helper_is_meant(int argc, char **argv)
{
    if (argc < 1)
        return false;
    g_autofree char *name = g_path_get_basename(argv[0]);
    return g_str_has_prefix(name, "mount.") ||
           (argc > 2 && argv[1][0] != '-' && source_is_meant(argv[1]) && argv[2][0] == '/');
}

static int enter_namespace(const char *path, struct error *error)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    int code = 0;
    if (fd < 0 || setns(fd, CLONE_NEWNS) < 0)
        code = error_from_errno(error, "cannot enter the namespace %s", path);
    if (fd >= 0)
        close(fd);
    return code;
}

int mount_helper_run(int argc, char **argv)
{
    SCOPED_CLI(cli, &helper_table);
    struct helper_flags flags;
    if (!cli_parse(&cli, argc, argv, &flags, "SOURCE DIR"))
        return cli.status == EXIT_DONE ? EXIT_DONE : HELPER_EXIT_USAGE;

    struct mount_options options = {0};
    options_set_defaults(mount_options_table(), &cli.arena, &options);
    options.lists = flags.lists;
    struct mount_job job;
    if (read_job(&cli, flags.sloppy, &options, &job) < 0) {
        cli_fail(&cli);
        return HELPER_EXIT_USAGE;
    }
    if (flags.verbose)
        printf("%s: %s %s on %s (%s)\n", job.program, flags.fake ? "would mount" : "mounting",
               cli_printable(&cli, job.source_text), cli_printable(&cli, job.mountpoint),
               mount_options_for_kernel(&options, geteuid() == 0, &cli.arena));
    if (flags.fake)
        return EXIT_DONE;
    if (flags.namespace && enter_namespace(flags.namespace, &cli.error) < 0) {
        cli_fail(&cli);
        return HELPER_EXIT_FAILED;
    }
    for (size_t i = 0; i < flags.lists.items_count; i++)
        *ARENA_PUSH(&cli.arena, cli.operands.items) = flags.lists.items[i];
    job.daemon_words =
        make_daemon_words(&cli, "fstab", (char **)cli.operands.items, cli.operands.items_count);
    return run_job(&cli, &job, true) < 0 ? HELPER_EXIT_FAILED : EXIT_DONE;
}
