/* gfsfs snapshot: takes, lists, restores and deletes snapshots of a directory. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/env/clock.h"
#include "common/wire/inode_numbers.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/place.h"
#include "fuse/cli/files/schedule.h"

struct snapshot_settings {
    struct cli_settings cli;
    bool flag; /* each subcommand has at most one of its own */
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
    run->request.protect = run->settings.flag;
    int code = call(run, route_snapshot_create(), &run->request, &list);
    if (code < 0)
        return code;
    if (list.snapshots_count == 0)
        return error_set(&run->cli->error, -ENOENT, "the snapshot has been deleted already");
    if (run->request.protect && !list.snapshots->protect)
        return error_set(&run->cli->error, -EOPNOTSUPP,
                         "%s has been taken, but the master must be upgraded to protect it",
                         list.snapshots->name);
    warn_if_covered(run, &list);
    if (run->settings.cli.json)
        cli_print_json(snapshot_info_schema(), list.snapshots);
    else
        puts(cli_printable(run->cli, list.snapshots->name));
    return 0;
}

static void print_snapshot(struct run *run, const struct snapshot_info *info, bool restoring)
{
    printf("%s  %s%s%s\n", place_time_text(info->created).text, cli_printable(run->cli, info->name),
           info->protect ? "  (protected)" : "", restoring ? "  (being restored)" : "");
}

static void print_directory(struct run *run, const char *base,
                            const struct snapshot_directory *directory)
{
    SCOPED_ARENA(arena);
    printf("%s\n", cli_printable(run->cli, place_show(run->place, base, directory->path, &arena)));
    for (size_t i = 0; i < directory->schedules_count; i++)
        printf("  %s\n", schedule_text(&directory->schedules[i], &arena));
    for (size_t i = 0; i < directory->snapshots_count; i++) {
        fputs("  ", stdout);
        print_snapshot(run, &directory->snapshots[i], false);
    }
}

static int by_path(const void *left, const void *right)
{
    return strcmp(((const struct snapshot_directory *)left)->path,
                  ((const struct snapshot_directory *)right)->path);
}

static int list_all(struct run *run)
{
    struct snapshot_page all = {0}, page = {0};
    do {
        const struct listing_request request = {run->request.ino, run->request.actor, page.next};
        int code = call(run, route_snapshot_all(), &request, &page);
        if (code < 0)
            return code;
        all.base = page.base;
        for (size_t i = 0; i < page.directories_count; i++)
            *ARENA_PUSH(&run->cli->arena, all.directories) = page.directories[i];
    } while (page.next != 0);
    if (all.directories)
        qsort(all.directories, all.directories_count, sizeof *all.directories, by_path);
    if (run->settings.cli.json)
        cli_print_json(snapshot_page_schema(), &all);
    for (size_t i = 0; !run->settings.cli.json && i < all.directories_count; i++)
        print_directory(run, all.base, &all.directories[i]);
    return 0;
}

static int list(struct run *run)
{
    if (run->settings.flag)
        return list_all(run);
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
        print_snapshot(run, &list.snapshots[i],
                       strcmp(list.snapshots[i].name, list.restoring) == 0);
    if (list.schedules_max == 0 && list.every_ms != 0)
        puts(schedule_text(
            &(struct schedule_info){SCHEDULE_DEFAULT, list.every_ms, .keep = list.keep},
            &run->cli->arena));
    for (size_t i = 0; i < list.schedules_count; i++)
        puts(schedule_text(&list.schedules[i], &run->cli->arena));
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
    run->request.force = run->settings.flag;
    code = call(run, route_snapshot_delete(), &run->request, &reply);
    return code == -ENOENT && existed ? 0 : code;
}

static int run_command(struct option_table table, const char *operands, struct option_spec flag,
                       int (*act)(struct run *), int argc, char **argv)
{
    flag.kind = OPTION_BOOL;
    flag.offset = offsetof(struct snapshot_settings, flag);
    flag.fallback = "false";
    const struct option_spec options[] = {flag, CLI_JSON_OPTION(struct snapshot_settings),
                                          CLI_CALL_OPTIONS(struct snapshot_settings, "60s")};
    table.options = options + !flag.name;
    table.option_count = G_N_ELEMENTS(options) - !flag.name;
    SCOPED_CLI(cli, &table);
    SCOPED_PLACE(place);
    struct run run = {.cli = &cli, .place = &place};
    if (!cli_parse(&cli, argc, argv, &run.settings, operands))
        return cli.status;

    int code = place_open(&place, &cli, cli.operands.items[0], run.settings.cli.timeout_ms);
    const char *name = cli.operands.items_count > 1 ? cli.operands.items[1] : "";
    run.request = (struct snapshot_request){place.ino, place.actor, name, .id = random_id()};
    if (code == 0)
        code = act(&run);
    return code < 0 ? target_fail(&place.target, code) : EXIT_DONE;
}

static int command_create(int argc, char **argv)
{
    const struct option_table table = {
        "gfsfs snapshot create", "DIR [NAME] [--protect]",
        "Keeps one instant of a directory tree under DIR/.snapshots/NAME, and prints the name.\n"
        "Without one, it is called after the time.",
        .example = "gfsfs snapshot create /mnt/gfsfs/project before-upgrade"};
    const struct option_spec flag = {"protect", .help = "let only an administrator delete it"};
    return run_command(table, "DIR [NAME]", flag, create, argc, argv);
}

static int command_list(int argc, char **argv)
{
    const struct option_table table = {
        "gfsfs snapshot list", "DIR [--all] [--json]",
        "Lists a directory's snapshots, oldest first, and its schedules.",
        .example = "gfsfs snapshot list /mnt/gfsfs/project"};
    const struct option_spec flag = {"all", .help = "also those of every directory below it"};
    return run_command(table, "DIR", flag, list, argc, argv);
}

static int command_restore(int argc, char **argv)
{
    const struct option_table table = {
        "gfsfs snapshot restore", "DIR NAME",
        "Rolls a directory back to a snapshot. What that removes or replaces goes to the trash.",
        .example = "gfsfs snapshot restore /mnt/gfsfs/project before-upgrade"};
    return run_command(table, "DIR NAME", (struct option_spec){0}, restore, argc, argv);
}

static int command_delete(int argc, char **argv)
{
    const struct option_table table = {
        "gfsfs snapshot delete", "DIR NAME [--force]",
        "Deletes a snapshot. The space that only it held comes back in the background.",
        .example = "gfsfs snapshot delete /mnt/gfsfs/project before-upgrade"};
    const struct option_spec flag = {"force",
                                     .help = "even if it is protected; for an administrator"};
    return run_command(table, "DIR NAME", flag, delete_one, argc, argv);
}

int command_snapshot(int argc, char **argv)
{
    static const struct command commands[] = {
        {"create", command_create, "keep one instant of a directory tree"},
        {"list", command_list, "list a directory's snapshots"},
        {"diff", command_snapshot_diff, "list what has changed since a snapshot"},
        {"restore", command_restore, "roll a directory back"},
        {"delete", command_delete, "delete a snapshot"},
        {"schedule", schedule_command, "keep a rolling history"},
        {"protect", schedule_protect_command, "keep history from the directory's owner"},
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
