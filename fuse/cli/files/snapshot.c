/* gfsfs snapshot: takes, lists, restores, deletes and schedules snapshots of a directory. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "common/base/units.h"
#include "common/env/clock.h"
#include "common/wire/inode_numbers.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/place.h"

struct snapshot_settings {
    struct cli_settings cli;
    uint64_t every_ms;
    uint64_t keep;
    bool off;
};

static const struct option_spec options[] = {
    CLI_JSON_OPTION(struct snapshot_settings),
    CLI_CALL_OPTIONS(struct snapshot_settings, "60s"),
};

static const struct option_spec schedule_options[] = {
    {"every", OPTION_DURATION, offsetof(struct snapshot_settings, every_ms), NULL,
     .help = "take a snapshot this often", .min = 1000},
    {"keep", OPTION_NUMBER, offsetof(struct snapshot_settings, keep), "24",
     .help = "how many of them to keep", .min = 1, .max = 1000},
    {"off", OPTION_BOOL, offsetof(struct snapshot_settings, off), "false",
     .help = "end the schedule, and keep its snapshots"},
    CLI_CALL_OPTIONS(struct snapshot_settings, "60s"),
};

/* One run of a subcommand. */
struct run {
    struct cli *cli;
    struct place *place;
    struct snapshot_settings settings;
    struct snapshot_request request;
};

static int call(struct run *run, const struct route *route, const void *request, void *reply)
{
    return place_call(run->place, route, request, &run->cli->arena, reply);
}

static void warn_if_covered(const struct run *run, const struct snapshot_list *list)
{
    if (list->covered && list->snapshots_count > 0)
        cli_say(run->cli->table->program,
                "%s has a " SNAPSHOTS_NAME " of its own; rename that to browse the snapshots",
                run->place->text);
}

static int create(struct run *run)
{
    struct snapshot_list list;
    int code = call(run, route_snapshot_create(), &run->request, &list);
    if (code < 0)
        return code;
    if (list.snapshots_count == 0)
        return error_set(&run->cli->error, -ENOENT, "the snapshot has been deleted already");
    warn_if_covered(run, &list);
    if (run->settings.cli.json)
        cli_print_json(snapshot_info_schema(), list.snapshots);
    else
        puts(cli_printable(run->cli, list.snapshots->name));
    return 0;
}

static int list(struct run *run)
{
    struct snapshot_list list;
    int code = call(run, route_snapshot_list(), &run->request, &list);
    if (code < 0)
        return code;
    warn_if_covered(run, &list);
    if (run->settings.cli.json) {
        cli_print_json(snapshot_list_schema(), &list);
        return 0;
    }
    if (list.snapshots_count > 0)
        printf("%-19s  %s\n", "TAKEN", "NAME");
    for (size_t i = 0; i < list.snapshots_count; i++)
        printf("%s  %s%s\n", place_time_text(list.snapshots[i].created).text,
               cli_printable(run->cli, list.snapshots[i].name),
               strcmp(list.snapshots[i].name, list.restoring) == 0 ? "  (being restored)" : "");
    if (list.every_ms != 0)
        printf("One is taken every %s, and the last %u of those are kept.\n",
               units_duration_text(list.every_ms).text, list.keep);
    return 0;
}

static int restore(struct run *run)
{
    struct restore_progress progress = {0};
    while (!progress.done) {
        int code = call(run, route_snapshot_restore(), &run->request, &progress);
        if (code == -ETIMEDOUT)
            cli_advise(&run->cli->error, code, "a restore that has begun goes on by itself");
        if (code < 0)
            return code;
    }
    if (progress.kept > 0)
        cli_say(run->cli->table->program,
                "directories that have snapshots of their own were not removed (%" PRIu64 ")",
                progress.kept);
    if (progress.refused > 0)
        cli_say(run->cli->table->program,
                "names that chattr protects, or that this user may not change, were left (%" PRIu64
                ")",
                progress.refused);
    if (run->settings.cli.json)
        cli_print_json(restore_progress_schema(), &progress);
    else
        printf("%" PRIu64 " put back, %" PRIu64 " removed\n", progress.restored, progress.removed);
    return 0;
}

/* It looks first, so that a request which had to be sent twice does not seem to fail. */
static int delete_one(struct run *run)
{
    struct snapshot_list list = {0};
    struct nothing reply;
    int code = call(run, route_snapshot_list(), &run->request, &list);
    if (code < 0)
        return code;
    bool existed = false;
    for (size_t i = 0; i < list.snapshots_count; i++)
        existed = existed || strcmp(list.snapshots[i].name, run->request.name) == 0;
    code = call(run, route_snapshot_delete(), &run->request, &reply);
    return code == -ENOENT && existed ? 0 : code;
}

static int schedule(struct run *run)
{
    const struct schedule_request request = {run->request.ino, run->request.actor,
                                             run->settings.every_ms, (uint32_t)run->settings.keep};
    struct nothing reply;
    return call(run, route_snapshot_schedule(), &request, &reply);
}

static int run_command(struct option_table table, const char *operands, int (*act)(struct run *),
                       int argc, char **argv)
{
    table.options = act == schedule ? schedule_options : options;
    table.option_count = act == schedule ? G_N_ELEMENTS(schedule_options) : G_N_ELEMENTS(options);
    SCOPED_CLI(cli, &table);
    SCOPED_PLACE(place);
    struct run run = {.cli = &cli, .place = &place};
    if (!cli_parse(&cli, argc, argv, &run.settings, operands))
        return cli.status;
    if (act == schedule && run.settings.off == (run.settings.every_ms != 0))
        return cli_refuse(&cli, "give either --every TIME or --off");

    int code = place_open(&place, &cli, cli.operands.items[0], run.settings.cli.timeout_ms);
    const char *name = cli.operands.items_count > 1 ? cli.operands.items[1] : "";
    run.request = (struct snapshot_request){place.ino, place.actor, name, random_id()};
    if (code == 0)
        code = act(&run);
    return code < 0 ? target_fail(&place.target, code) : EXIT_DONE;
}

static int command_create(int argc, char **argv)
{
    const struct option_table table = {
        "gfsfs snapshot create", "DIR [NAME]",
        "Keeps one instant of a directory tree under DIR/.snapshots/NAME, and prints the name.\n"
        "Without one, it is called after the time.",
        .example = "gfsfs snapshot create /mnt/gfsfs/project before-upgrade"};
    return run_command(table, "DIR [NAME]", create, argc, argv);
}

static int command_list(int argc, char **argv)
{
    const struct option_table table = {"gfsfs snapshot list", "DIR [--json]",
                                       "Lists a directory's snapshots, oldest first.",
                                       .example = "gfsfs snapshot list /mnt/gfsfs/project"};
    return run_command(table, "DIR", list, argc, argv);
}

static int command_restore(int argc, char **argv)
{
    const struct option_table table = {
        "gfsfs snapshot restore", "DIR NAME",
        "Rolls a directory back to a snapshot. What that removes or replaces goes to the trash.",
        .example = "gfsfs snapshot restore /mnt/gfsfs/project before-upgrade"};
    return run_command(table, "DIR NAME", restore, argc, argv);
}

static int command_delete(int argc, char **argv)
{
    const struct option_table table = {
        "gfsfs snapshot delete", "DIR NAME",
        "Deletes a snapshot. The space that only it held comes back in the background.",
        .example = "gfsfs snapshot delete /mnt/gfsfs/project before-upgrade"};
    return run_command(table, "DIR NAME", delete_one, argc, argv);
}

static int command_schedule(int argc, char **argv)
{
    const struct option_table table = {
        "gfsfs snapshot schedule", "DIR --every TIME [--keep N] | --off",
        "Has the master keep a rolling history of a directory. It never deletes a snapshot that "
        "was\ntaken by hand.",
        .example = "gfsfs snapshot schedule /mnt/gfsfs/project --every 1h --keep 24"};
    return run_command(table, "DIR", schedule, argc, argv);
}

int command_snapshot(int argc, char **argv)
{
    static const struct command commands[] = {
        {"create", command_create, "keep one instant of a directory tree"},
        {"list", command_list, "list a directory's snapshots"},
        {"restore", command_restore, "roll a directory back"},
        {"delete", command_delete, "delete a snapshot"},
        {"schedule", command_schedule, "keep a rolling history"},
    };
    static const struct command_group group = {
        .program = "gfsfs snapshot",
        .summary = "Manages the snapshots of a directory, which can be read under DIR/.snapshots.",
        .example = "gfsfs snapshot create /mnt/gfsfs/project before-upgrade",
        .commands = commands,
        .command_count = G_N_ELEMENTS(commands),
    };
    return cli_dispatch(&group, argc, argv);
}
