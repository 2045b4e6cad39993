/* gfsfs quota and gfsfs du: what is below a directory, and how much may be. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "common/base/units.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/place.h"

struct quota_settings {
    struct cli_settings cli;
    const char *bytes;
    const char *files;
};

/* `du` takes only the first three. */
static const struct option_spec options[] = {
    CLI_JSON_OPTION(struct quota_settings),
    CLI_CALL_OPTIONS(struct quota_settings, "60s"),
    {"bytes", OPTION_TEXT, offsetof(struct quota_settings, bytes), NULL,
     .help = "the most that the files may hold, such as 1TiB; 0 or none lifts the limit",
     .value = "SIZE"},
    {"files", OPTION_TEXT, offsetof(struct quota_settings, files), NULL,
     .help = "the most files and directories; 0 or none lifts the limit", .value = "N"},
};

static const struct option_table du_table = {
    .program = "gfsfs du",
    .usage = "DIR... [--json]",
    .summary = "Shows how much is below each directory, at once for a tree of any size.",
    .example = "gfsfs du /mnt/gfsfs/project",
    .options = options,
    .option_count = 3,
};

static const struct option_table quota_table = {
    .program = "gfsfs quota",
    .usage = "DIR [--bytes SIZE] [--files N] [--json]",
    .summary = "Sets or shows the limits of a directory tree. Past them, changes fail with EDQUOT.",
    .example = "gfsfs quota /mnt/gfsfs/project --bytes 1TiB --files 1000000",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static int show_usage(struct cli *cli, const struct quota_settings *settings, const char *text)
{
    SCOPED_PLACE(place);
    struct usage_report report = {0};
    int code = place_open(&place, cli, text, settings->cli.timeout_ms);
    if (code == 0)
        code = place_call(&place, route_usage(),
                          &(struct usage_request){.ino = place.ino, .actor = place.actor},
                          &cli->arena, &report);
    if (code < 0)
        return target_fail(&place.target, code);
    if (settings->cli.json)
        cli_print_json(usage_report_schema(), &report);
    else
        printf("%10s  %10" PRIu64 " files  %8" PRIu64 " directories  %s\n",
               units_size_rounded(report.bytes).text, report.files, report.directories,
               cli_printable(cli, text));
    return EXIT_DONE;
}

int command_du(int argc, char **argv)
{
    SCOPED_CLI(cli, &du_table);
    struct quota_settings settings = {0};
    if (!cli_parse(&cli, argc, argv, &settings, "DIR..."))
        return cli.status;
    int worst = EXIT_DONE;
    for (size_t i = 0; i < cli.operands.items_count; i++) {
        int status = show_usage(&cli, &settings, cli.operands.items[i]);
        worst = MAX(worst, status);
    }
    return worst;
}

static int parse_limit(const char *text, int (*parse)(const char *, uint64_t *, struct error *),
                       uint64_t *limit, struct error *error)
{
    int code = !text || strcmp(text, "none") == 0 ? 0 : parse(text, limit, error);
    return code == 0 && *limit > INT64_MAX ? error_set(error, -EINVAL, "%s is too much", text)
                                           : code;
}

static void print_quota(const struct usage_report *report)
{
    printf("bytes: %s of %s\n", units_size_rounded(report->bytes).text,
           report->quota_bytes != 0 ? units_size_rounded(report->quota_bytes).text : "no limit");
    printf("files: %" PRIu64 " of ", report->files + report->directories);
    if (report->quota_files != 0)
        printf("%" PRIu64 "\n", report->quota_files);
    else
        puts("no limit");
}

int command_quota(int argc, char **argv)
{
    SCOPED_CLI(cli, &quota_table);
    struct quota_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "DIR"))
        return cli.status;
    struct op_set_quota set = {.keep_bytes = !settings.bytes, .keep_files = !settings.files};
    if (parse_limit(settings.bytes, units_parse_size, &set.bytes, &cli.error) < 0 ||
        parse_limit(settings.files, units_parse_number, &set.files, &cli.error) < 0)
        return cli_refuse(&cli, "%s", cli.error.message);

    SCOPED_PLACE(place);
    struct usage_report report = {0};
    int code = place_open(&place, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    if (code == 0)
        code =
            place_call(&place, settings.bytes || settings.files ? route_quota() : route_usage(),
                       &(struct usage_request){place.ino, place.actor, &set}, &cli.arena, &report);
    if (code < 0)
        return target_fail(&place.target, code);
    if (settings.cli.json)
        cli_print_json(usage_report_schema(), &report);
    else
        print_quota(&report);
    return EXIT_DONE;
}
