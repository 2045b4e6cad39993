/* gfsfs versions: the distinct contents that a file has in snapshots. */
#include <inttypes.h>
#include <stdio.h>

#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/place.h"

struct versions_settings {
    struct cli_settings cli;
};

static const struct option_spec options[] = {
    CLI_JSON_OPTION(struct versions_settings),
    CLI_CALL_OPTIONS(struct versions_settings, "60s"),
};

static const struct option_table table = {
    .program = "gfsfs versions",
    .usage = "FILE [--json]",
    .summary = "Lists the distinct versions of a file in the snapshots of the directories above "
               "it, oldest\nfirst. The file need not exist any more.",
    .example = "gfsfs versions /mnt/gfsfs/project/notes.txt",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

int command_versions(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct versions_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "FILE"))
        return cli.status;

    SCOPED_PLACE(place);
    struct version_list list = {0};
    int code = place_open_path(&place, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    const struct path_request request = {place.ino, place.actor, .path = place.below};
    if (code == 0)
        code = place_call(&place, route_versions(), &request, &cli.arena, &list);
    if (code < 0)
        return target_fail(&place.target, code);

    for (size_t i = 0; i < list.versions_count; i++)
        list.versions[i].path = place_show(&place, list.base, list.versions[i].path, &cli.arena);
    if (settings.cli.json) {
        cli_print_json(version_list_schema(), &list);
        return EXIT_DONE;
    }
    printf("%-19s  %12s  %s\n", "MODIFIED", "BYTES", "PATH");
    for (size_t i = 0; i < list.versions_count; i++) {
        const struct file_version *version = &list.versions[i];
        printf("%s  %12" PRIu64 "  %s%s\n", place_time_text(version->mtime).text, version->size,
               cli_printable(&cli, version->path), version->current ? "  (current)" : "");
    }
    return EXIT_DONE;
}
