/* gfsfs top: the busiest mounts, users and files. */
#include <inttypes.h>
#include <pwd.h>
#include <stdio.h>
#include <unistd.h>

#include "common/base/units.h"
#include "common/wire/member.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/target.h"

#define CLEAR_SCREEN "\033[H\033[2J"

enum sort {
    SORT_CALLS,
    SORT_BYTES,
    SORT_LATENCY
};

struct top_settings {
    struct cli_settings cli;
    enum sort sort;
    uint64_t rows;
    uint64_t count;
};

static const struct option_spec options[] = {
    {"sort", OPTION_CHOICE, offsetof(struct top_settings, sort), "calls",
     .help = "what comes first", .choices = "calls|bytes|latency"},
    {"rows", OPTION_NUMBER, offsetof(struct top_settings, rows), "6",
     .help = "of each list; 0 for all", .max = UINT32_MAX},
    {"count", OPTION_NUMBER, offsetof(struct top_settings, count), NULL,
     .help = "exit after so many reports; by default never on a terminal, and else after one",
     .min = 1},
    CLI_JSON_OPTION(struct top_settings),
    CLI_CALL_OPTIONS(struct top_settings, "10s"),
};

static const struct option_table table = {
    .program = "gfsfs top",
    .usage = "TARGET [--sort calls|bytes|latency] [--rows N] [--count N] [--json]",
    .summary =
        "Shows the busiest mounts, users and files of a cluster, anew every 2 s. A token that is\n"
        "not an admin's of the whole cluster sees only the mounts that use it.",
    .example = "gfsfs top /mnt/gfsfs --sort bytes",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static void print_heading(const char *what)
{
    printf("\n%9s  %10s  %10s  %9s  %10s  %s\n", "CALLS/S", "READ/S", "WRITTEN/S", "MEAN MS",
           "SLOWEST MS", what);
}

static void print_row(struct cli *cli, const struct load_rates *rates, const char *name)
{
    printf("%9.1f  %10s  %10s  %9.2f  %10.1f  %s\n", rates->calls,
           units_size_rounded(rates->read_bytes).text,
           units_size_rounded(rates->written_bytes).text, (double)rates->mean_us / 1000,
           (double)rates->slowest_us / 1000, cli_printable(cli, name));
}

/* By this machine's list of users, which need not be that of the mount's. */
static const char *name_user(uint32_t uid, struct arena *arena)
{
    const struct passwd *user = getpwuid(uid);
    return user ? arena_printf(arena, "%u (%s)", uid, user->pw_name)
                : arena_printf(arena, "%u", uid);
}

static void print_report(struct cli *cli, const struct top_report *top)
{
    struct arena *arena = &cli->arena;
    printf("%.0f calls, %s read and %s written each second.\n", top->total.calls,
           units_size_rounded(top->total.read_bytes).text,
           units_size_rounded(top->total.written_bytes).text);
    if (top->unreported > 0)
        printf("Mounts that do not report, as those of release 0.1.0: %u.\n", top->unreported);
    if (top->mounts_count == 0)
        return;
    print_heading("MOUNT");
    for (const struct top_mount *mount = top->mounts; mount < top->mounts + top->mounts_count;
         mount++)
        print_row(cli, &mount->rates, arena_printf(arena, "%s:%s", mount->host, mount->mountpoint));
    print_heading("USER");
    for (size_t i = 0; i < top->users_count; i++)
        print_row(cli, &top->users[i].rates, name_user(top->users[i].uid, arena));
    print_heading("FILE");
    for (size_t i = 0; i < top->files_count; i++) {
        const struct top_file *file = &top->files[i];
        print_row(cli, &file->rates,
                  *file->path ? file->path : arena_printf(arena, "<inode %" PRIu64 ">", file->ino));
    }
}

int command_top(int argc, char **argv)
{
    static const char *const sorts[] = {"calls", "bytes", "latency"};
    SCOPED_CLI(cli, &table);
    struct top_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET"))
        return cli.status;
    bool live = isatty(STDOUT_FILENO) && !settings.cli.json;
    uint64_t left = settings.count ? settings.count : live ? UINT64_MAX : 1;
    const struct top_request request = {sorts[settings.sort], (uint32_t)settings.rows};
    SCOPED_TARGET(target);
    int code = target_open(&target, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    while (code == 0 && left-- > 0) {
        SCOPED_CLI(round, &table); /* so that a run of days does not grow */
        struct top_report top;
        code = target_call_in(&target, &round.arena, route_top(), &request, &top);
        if (code < 0)
            break;
        fputs(live && settings.count != 1 ? CLEAR_SCREEN : "", stdout);
        if (settings.cli.json)
            cli_print_json(top_report_schema(), &top);
        else
            print_report(&round, &top);
        if (fflush(stdout) != 0)
            break;
        if (left > 0)
            g_usleep(LOAD_REPORT_MS * G_TIME_SPAN_MILLISECOND);
    }
    return code < 0 ? target_fail(&target, code) : EXIT_DONE;
}
