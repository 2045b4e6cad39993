/* gfsfs handover: lets another master lead. */
#include <stdio.h>
#include <string.h>

#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/target.h"

struct handover_settings {
    struct cli_settings cli;
};

static const struct option_spec options[] = {
    CLI_JSON_OPTION(struct handover_settings),
    CLI_CALL_OPTIONS(struct handover_settings, "60s"),
};

static const struct option_table table = {
    .program = "gfsfs handover",
    .usage = "TARGET [MASTER]",
    .summary =
        "Makes the leader a standby, and returns once another master leads: MASTER, which is "
        "an address as\n`gfsfs status` shows it, or else the standby that is furthest on.",
    .example = "gfsfs handover /mnt/gfsfs 10.0.0.2:7700",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

int command_handover(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct handover_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET [MASTER]"))
        return cli.status;
    const char *wanted = cli.operands.items_count > 1 ? cli.operands.items[1] : "";

    /* Without a term, the request only asks who leads. With one, it bears being repeated. */
    SCOPED_TARGET(target);
    struct master_status before, after;
    int code = target_open(&target, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    if (code == 0)
        code = target_call(&target, route_handover(), &(struct master_request){0}, &before);
    if (code == 0)
        code = target_call(&target, route_handover(), &(struct master_request){wanted, before.term},
                           &after);
    if (code != 0)
        return target_fail(&target, code);
    if (*wanted ? strcmp(after.address, wanted) != 0 : strcmp(after.address, before.address) == 0) {
        error_set(&cli.error, 0, "the standby did not take over, and %s leads; see `gfsfs status`",
                  after.address);
        return cli_fail(&cli);
    }
    if (settings.cli.json)
        cli_print_json(master_status_schema(), &after);
    else
        printf("%s leads.\n", cli_printable(&cli, after.address));
    return EXIT_DONE;
}
