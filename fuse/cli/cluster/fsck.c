/* gfsfs fsck: has the master check its metadata and every copy, and waits for its report. */
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "common/base/units.h"
#include "common/env/clock.h"
#include "common/wire/fault_text.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/target.h"

enum {
    POLL_MS = 500
};

struct fsck_settings {
    struct cli_settings cli;
};

static const struct option_spec options[] = {
    CLI_JSON_OPTION(struct fsck_settings),
    CLI_CALL_OPTIONS(struct fsck_settings, "10s"),
};

static const struct option_table table = {
    .program = "gfsfs fsck",
    .usage = "TARGET [--json]",
    .summary =
        "Reads every copy of the data under TARGET, checks all metadata, and names the "
        "files that are affected. Exits 0 only if nothing is damaged. The cluster mends what "
        "it can by itself.",
    .example = "gfsfs fsck /mnt/gfsfs",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static int run_check(struct target *target, struct fsck_report *report)
{
    struct view view;
    int code = target_resolve(target, &view);
    if (code < 0)
        return code;
    uint64_t timeout = target->timeout_ms;
    struct fsck_request request = {.run = random_id(),
                                   .ino = view.inodes[0].attr.ino,
                                   .wait_ms = timeout ? MIN(POLL_MS, timeout / 2) : POLL_MS};
    bool show_progress = isatty(STDERR_FILENO);
    code = target_call(target, route_fsck_start(), &request, report);
    while (code == 0 && !report->done) {
        if (show_progress)
            fprintf(stderr, "\r%" PRIu64 " chunks checked, %s read\033[K", report->chunks,
                    units_size_rounded(report->bytes).text);
        code = target_call(target, route_fsck_poll(), &request, report);
    }
    if (show_progress)
        fputs("\r\033[K", stderr);
    return code;
}

static void print_report(struct cli *cli, const struct fsck_report *report)
{
    const struct metadata_report *metadata = &report->metadata;
    bool any_lost = false;
    for (size_t i = 0; i < metadata->problems_count; i++)
        printf("metadata: %s\n", cli_printable(cli, metadata->problems[i]));
    for (size_t i = 0; i < report->faults_count; i++)
        puts(cli_printable(cli, fault_text(&report->faults[i], &cli->arena)));
    for (size_t i = 0; i < report->files_count; i++) {
        const struct fsck_file *file = &report->files[i];
        printf("%s: %s\n", file->lost ? "unreadable" : "affected", cli_printable(cli, file->path));
        any_lost |= file->lost;
    }
    if (report->truncated)
        puts("There is more than is listed here; check smaller directories to see it.");
    printf("Checked inodes: %" PRIu64 ", chunks: %" PRIu64 ", copies: %" PRIu64 " (%s).\n",
           metadata->inodes, report->chunks, report->copies,
           units_size_rounded(report->bytes).text);
    if (report->clean) {
        puts("Nothing is damaged.");
        return;
    }
    printf("Faults in copies: %" PRIu64 ", in metadata: %" PRIu64 ".\n", report->fault_count,
           metadata->faults);
    if (any_lost)
        puts("Part of each unreadable file is intact on no chunkserver that is up. Bring the "
             "servers back, or restore those files from a backup.");
    else if (report->fault_count > 0)
        puts("Every file can still be read, and the cluster mends these faults by itself.");
}

int command_fsck(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct fsck_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET"))
        return cli.status;

    SCOPED_TARGET(target);
    struct fsck_report report = {0};
    int code = target_open(&target, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    if (code == 0)
        code = run_check(&target, &report);
    if (code < 0)
        return target_fail(&target, code);
    if (settings.cli.json)
        cli_print_json(fsck_report_schema(), &report);
    else
        print_report(&cli, &report);
    return report.clean ? EXIT_DONE : EXIT_FAILED;
}
